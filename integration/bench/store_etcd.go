package main

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	etcd "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
)

// etcdStore talks to the leader. An entry's key is its log's and the complement of
// its timestamp: etcd reads a whole range to reverse it, so the newest must sort first.
type etcdStore struct{ db *etcd.Client }

func startEtcd(ctx context.Context, s *site, program string) (store, error) {
	members, err := s.memberAddrs(3)
	if err != nil {
		return nil, err
	}
	var founders, endpoints []string
	for i, addrs := range members {
		founders = append(founders, memberName(i)+"=http://"+addrs[1])
		endpoints = append(endpoints, addrs[0])
	}
	for i, addrs := range members {
		clientURL := "http://" + addrs[0]
		peerURL := "http://" + addrs[1]
		if _, err := s.start(memberName(i), program, "--name", memberName(i), "--data-dir", filepath.Join(s.dir, memberName(i)),
			"--listen-client-urls", clientURL, "--advertise-client-urls", clientURL,
			"--listen-client-http-urls", "http://"+addrs[2], // which leaves the client port to gRPC alone
			"--listen-peer-urls", peerURL, "--initial-advertise-peer-urls", peerURL, "--initial-cluster", strings.Join(founders, ","),
			"--max-txn-ops", strconv.Itoa(batchEntries), "--max-request-bytes", strconv.Itoa(etcdRequestBytes),
			"--quota-backend-bytes", strconv.Itoa(8<<30), "--log-level", "error"); err != nil {
			return nil, err
		}
	}
	if err := awaitPorts(ctx, s, endpoints...); err != nil {
		return nil, err
	}
	db, err := etcd.New(etcd.Config{Endpoints: endpoints, MaxCallSendMsgSize: etcdRequestBytes, Logger: zap.NewNop()})
	if err != nil {
		return nil, err
	}
	var leader string
	err = s.await(ctx, "etcd's leader", func() error {
		ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
		defer cancel()
		for _, leader = range endpoints {
			if status, err := db.Status(ctx, leader); err != nil || status.Leader == status.Header.MemberId {
				return err
			}
		}
		return errors.New("no member leads")
	})
	if err := errors.Join(err, db.Close()); err != nil {
		return nil, err
	}
	db, err = etcd.New(etcd.Config{Endpoints: []string{leader}, MaxCallSendMsgSize: etcdRequestBytes, Logger: zap.NewNop()})
	return etcdStore{db}, err
}

const etcdRequestBytes = 10 << 20

func etcdKey(log string, ts uint64) string {
	return string(binary.BigEndian.AppendUint64([]byte(log+"/"), ^ts))
}

func (s etcdStore) write(ctx context.Context, key string, entries []entry) error {
	puts := make([]etcd.Op, len(entries))
	for i, e := range entries {
		puts[i] = etcd.OpPut(etcdKey(key, e.Timestamp), string(e.Value))
	}
	op := puts[0]
	if len(puts) > 1 {
		op = etcd.OpTxn(nil, puts, nil)
	}
	_, err := s.db.Do(ctx, op)
	return err
}

func (s etcdStore) newest(ctx context.Context, check *checker) error {
	return s.get(ctx, check, check.want)
}

func (s etcdStore) scan(ctx context.Context, check *checker) error { return s.get(ctx, check, 0) }

func (s etcdStore) get(ctx context.Context, check *checker, limit int) error {
	reply, err := s.db.Get(ctx, check.key+"/", etcd.WithPrefix(), etcd.WithLimit(int64(limit)))
	if err != nil {
		return err
	}
	if check.direction > 0 {
		slices.Reverse(reply.Kvs)
	}
	for _, pair := range reply.Kvs {
		if len(pair.Key) != len(check.key)+1+stampBytes {
			return fmt.Errorf("wrong data: the key %q", pair.Key)
		}
		checkEntry(check, ^binary.BigEndian.Uint64(pair.Key[len(check.key)+1:]), pair.Value)
	}
	return nil
}

func (s etcdStore) close() { _ = s.db.Close() }
