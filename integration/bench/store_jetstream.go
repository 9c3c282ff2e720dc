package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// jetStore talks to the leader of one stream with three replicas, in which a log is
// a subject.
type jetStore struct {
	conn *nats.Conn
	js   jetstream.JetStream
}

const (
	streamName    = "logs"
	subjectPrefix = "logs."
	natsConfig    = `server_name: %s
listen: %q
jetstream { store_dir: %q, max_file_store: 64GB
%s
}
cluster { name: bench, listen: %q, routes: ["nats://%s", "nats://%s"] }
`
)

func startSyncedJetStream(ctx context.Context, s *site, program string) (store, error) {
	return startJetStream(ctx, s, program, "sync_interval: always")
}

func startDefaultJetStream(ctx context.Context, s *site, program string) (store, error) {
	return startJetStream(ctx, s, program, "")
}

func startJetStream(ctx context.Context, s *site, program, setting string) (store, error) {
	members, err := s.memberAddrs(3)
	if err != nil {
		return nil, err
	}
	addrOf := map[string]string{}
	for i, addrs := range members {
		name := memberName(i)
		addrOf[name] = addrs[0]
		path := filepath.Join(s.dir, name+".conf")
		config := fmt.Appendf(nil, natsConfig, name, addrs[0], filepath.Join(s.dir, name), setting,
			addrs[1], members[(i+1)%3][1], members[(i+2)%3][1])
		if err := os.WriteFile(path, config, 0o600); err != nil {
			return nil, err
		}
		if _, err := s.start(name, program, "--config", path); err != nil {
			return nil, err
		}
	}
	var leader string
	if err := s.await(ctx, "JetStream's leader", func() (err error) {
		leader, err = createStream(ctx, members[0][0])
		return err
	}); err != nil {
		return nil, err
	}
	return dialJetStream(addrOf[leader])
}

// createStream returns the name of the stream's leader, once all replicas are current.
func createStream(ctx context.Context, addr string) (string, error) {
	s, err := dialJetStream(addr)
	if err != nil {
		return "", err
	}
	defer s.close()
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	stream, err := s.js.CreateStream(ctx, jetstream.StreamConfig{
		Name: streamName, Subjects: []string{subjectPrefix + "*"}, Storage: jetstream.FileStorage, Replicas: 3})
	if err != nil {
		return "", err
	}
	info, err := stream.Info(ctx)
	if err != nil {
		return "", err
	}
	if c := info.Cluster; c == nil || c.Leader == "" || len(c.Replicas) != 2 || !c.Replicas[0].Current || !c.Replicas[1].Current {
		return "", errors.New("the stream's replicas are not ready")
	}
	return info.Cluster.Leader, nil
}

func dialJetStream(addr string) (s jetStore, err error) {
	if s.conn, err = nats.Connect("nats://"+addr, nats.NoReconnect()); err != nil {
		return s, err
	}
	if s.js, err = jetstream.New(s.conn, jetstream.WithPublishAsyncMaxPending(2*bulkWriters.workers*batchEntries)); err != nil {
		s.conn.Close()
	}
	return s, err
}

func (s jetStore) write(ctx context.Context, key string, entries []entry) (err error) {
	subject := subjectPrefix + key
	if len(entries) == 1 {
		_, err := s.js.Publish(ctx, subject, stamped(entries[0]))
		return err
	}
	acks := make([]jetstream.PubAckFuture, len(entries))
	for i, e := range entries {
		if acks[i], err = s.js.PublishAsync(subject, stamped(e)); err != nil {
			return err
		}
	}
	for _, ack := range acks {
		select {
		case <-ack.Ok():
		case err := <-ack.Err():
			return err
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// newest has no counterpart: a subject cannot be read backwards.
func (jetStore) newest(context.Context, *checker) error { return errors.ErrUnsupported }

// scan reads through an ordered push consumer, which needs no acknowledgements. It
// may be served by a replica that lags, so it waits for all that was written.
func (s jetStore) scan(ctx context.Context, check *checker) error {
	pushing, err := s.conn.JetStream()
	if err != nil {
		return err
	}
	subscription, err := pushing.SubscribeSync(subjectPrefix+check.key, nats.OrderedConsumer(), nats.BindStream(streamName))
	if err != nil {
		return err
	}
	more := true
	for more {
		message, err := subscription.NextMsgWithContext(ctx)
		if err == nil {
			err = checkStamped(check, message.Data)
		}
		if err != nil {
			return fmt.Errorf("after %d of %d entries: %w", check.seen, check.want, err)
		}
		if check.seen >= check.want {
			meta, err := message.Metadata()
			if err != nil {
				return err
			}
			more = meta.NumPending > 0
		}
	}
	return subscription.Unsubscribe()
}

func (s jetStore) close() { s.conn.Close() }
