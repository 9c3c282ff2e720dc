package main

import (
	"context"
	"strconv"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

// pgx prepares each statement once for a connection, and sends its arguments in binary.
const (
	roomsSchema = `CREATE TABLE entries (key text NOT NULL, ts bigint NOT NULL, value bytea NOT NULL);
		CREATE INDEX ON entries (key, ts)`
	insertEntry  = `INSERT INTO entries (key, ts, value) VALUES ($1, $2, $3)`
	selectNewest = `SELECT ts, value FROM entries WHERE key = $1 ORDER BY ts DESC LIMIT `
	selectCount  = `SELECT count(*) FROM entries WHERE key = $1 AND ts >= $2`
)

type postgresRooms struct{ pool *pgxpool.Pool }

func startPostgresRooms(ctx context.Context, _ *bench, s *site, binDir string) (roomStore, *node, error) {
	rooms, err := newPostgresRooms(ctx, s, binDir)
	return rooms, nil, err
}

func newPostgresRooms(ctx context.Context, s *site, binDir string) (postgresRooms, error) {
	pool, err := startPostgres(ctx, s, binDir)
	if err != nil {
		return postgresRooms{}, err
	}
	if _, err := pool.Exec(ctx, roomsSchema); err != nil {
		pool.Close()
		return postgresRooms{}, err
	}
	return postgresRooms{pool}, nil
}

// load commits once, since a batch is one implicit transaction.
func (s postgresRooms) load(ctx context.Context, messages []message) error {
	var batch pgx.Batch
	for _, m := range messages {
		batch.Queue(insertEntry, m.key, int64(m.Timestamp), m.Value)
	}
	return s.pool.SendBatch(ctx, &batch).Close()
}

func (s postgresRooms) afterLoad(ctx context.Context) error {
	_, err := s.pool.Exec(ctx, "VACUUM ANALYZE")
	return err
}

func (s postgresRooms) post(ctx context.Context, m message) error {
	_, err := s.pool.Exec(ctx, insertEntry, m.key, int64(m.Timestamp), m.Value)
	return err
}

// newest spells out the limit. As a parameter, it can make PostgreSQL plan every call anew.
func (s postgresRooms) newest(ctx context.Context, check *checker, limit int) error {
	return s.query(ctx, check, selectNewest+strconv.Itoa(limit))
}

func (s postgresRooms) countSince(ctx context.Context, key string, from uint64) (count int64, err error) {
	err = s.pool.QueryRow(ctx, selectCount, key, int64(from)).Scan(&count)
	return count, err
}

func (s postgresRooms) close() { s.pool.Close() }
