package main

import (
	"context"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"
)

const (
	insertEntries = `INSERT INTO entries (key, ts, value) SELECT $1, * FROM unnest($2::bigint[], $3::bytea[])`
	selectAll     = `SELECT ts, value FROM entries WHERE key = $1 ORDER BY ts`
)

// postgresStore has the table of postgresRooms.
type postgresStore struct{ postgresRooms }

func startPostgresStore(ctx context.Context, s *site, binDir string) (store, error) {
	rooms, err := newPostgresRooms(ctx, s, binDir)
	return postgresStore{rooms}, err
}

func (s postgresStore) write(ctx context.Context, key string, entries []entry) error {
	if len(entries) == 1 {
		return s.post(ctx, message{key, entries[0]})
	}
	stamps := make([]int64, len(entries))
	values := make([][]byte, len(entries))
	for i, e := range entries {
		stamps[i] = int64(e.Timestamp)
		values[i] = e.Value
	}
	_, err := s.pool.Exec(ctx, insertEntries, key, stamps, values)
	return err
}

func (s postgresStore) newest(ctx context.Context, check *checker) error {
	return s.postgresRooms.newest(ctx, check, check.want)
}

func (s postgresStore) scan(ctx context.Context, check *checker) error {
	return s.query(ctx, check, selectAll)
}

// query shows the checker the rows of a statement that takes its key.
func (s postgresRooms) query(ctx context.Context, check *checker, statement string) error {
	rows, err := s.pool.Query(ctx, statement, check.key)
	if err != nil {
		return err
	}
	var ts int64
	var value pgtype.DriverBytes // not copied
	_, err = pgx.ForEachRow(rows, []any{&ts, &value}, func() error {
		checkEntry(check, uint64(ts), []byte(value))
		return nil
	})
	return err
}
