package main

import (
	"errors"
	"fmt"
	"slices"
	"time"
	"unicode/utf8"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/timetext"
)

func historyCommand() *cli.Command {
	return &cli.Command{
		Name:        "history",
		Category:    categoryData,
		Usage:       "Show the transactions that changed the logs, or one log, oldest first",
		ArgsUsage:   "[KEY]",
		Description: "Here times are those of commits, and a raw number is that of a transaction.\n" + timeHelp,
		Flags: slices.Concat(spanFlags(), []cli.Flag{
			&cli.StringFlag{Name: "prefix", Usage: "only logs whose keys start with `TEXT`"},
			limitFlag("stop after `N` transactions", 0),
			switchFlag("follow", "wait for new transactions; without --since or --last, show only those", "f"),
		}, clientFlags()),
		Action: func(c *cli.Context) error {
			switch {
			case c.NArg() > 1:
				return wantArgs(c, "the log's KEY")
			case c.NArg() == 1 && c.IsSet("prefix"):
				return usageErrorf("give a KEY or --prefix, not both")
			case c.Bool("follow") && c.IsSet("until"):
				return usageErrorf("--follow has no end, and so no --until")
			}
			return inSession(c, showHistory)
		},
	}
}

var errEnough = errors.New("the limit is reached")

func showHistory(s *session) error {
	var filter client.Filter
	if s.NArg() == 1 {
		filter = client.ByKey(s.Args().First())
	} else if s.IsSet("prefix") {
		filter = client.ByPrefix(s.String("prefix"))
	}
	if s.IsSet("limit") && s.Int("limit") == 0 {
		return nil
	}
	units := unitCache{}
	shown := 0
	err := walkHistory(s, filter, func(tx client.Transaction) error {
		r, err := describeTransaction(s, tx, units)
		if err == nil {
			err = s.out.report(r)
		}
		shown++
		if err == nil && shown == s.Int("limit") {
			return errEnough
		}
		return err
	})
	if errors.Is(err, errEnough) {
		return nil
	}
	return err
}

func walkHistory(s *session, filter client.Filter, show func(client.Transaction) error) error {
	start, err := historyBound(s.span.since)
	if err != nil {
		return err
	}
	var end client.Bound
	var latest client.TxID
	if s.Bool("follow") {
		latest, err = s.db.LastTx(s.ctx)
		end = client.AtTx(latest + 1)
	} else if s.IsSet("until") { // The end of --last is left open, whatever this machine's clock says.
		end, err = historyBound(s.span.until)
	}
	if err != nil {
		return err
	}
	if !s.Bool("follow") || s.span.since != nil {
		for tx, err := range s.db.History(s.ctx, start, end, filter) {
			if err == nil {
				err = show(tx)
			}
			if err != nil {
				return err
			}
		}
	}
	if !s.Bool("follow") {
		return nil
	}
	return follow(s, latest, filter, show)
}

func historyBound(m *timetext.Moment) (client.Bound, error) {
	switch {
	case m == nil:
		return client.Bound{}, nil
	case !m.Raw:
		return client.AtTime(m.Time), nil
	}
	t, err := timetext.Timestamp[uint64](*m, "")
	if err != nil {
		return client.Bound{}, usageErrorf("%v is not the number of a transaction", m)
	}
	return client.AtTx(client.TxID(t)), nil
}

// A unitCache remembers the units of logs, which history gives only when one is
// created or altered. That of a log which is gone is empty.
type unitCache map[string]client.Unit

func (u unitCache) of(s *session, change client.Change) (client.Unit, error) {
	const maxKeys = 10_000
	if len(u) >= maxKeys {
		clear(u)
	}
	if change.Options != nil {
		u[change.Key] = change.Options.Unit
	}
	if _, known := u[change.Key]; !known && !s.Bool("json") {
		info, err := s.db.Log(change.Key).Info(s.ctx)
		if err != nil {
			return "", err
		}
		u[change.Key] = info.Unit
		if info.Version == 0 {
			u[change.Key] = ""
		}
	}
	return u[change.Key], nil
}

type transactionReport struct {
	Tx            client.TxID  `json:"t"`
	InstantMillis int64        `json:"instant_ms"`
	Changes       []changeJSON `json:"changes"`
}

type changeJSON struct {
	Kind client.ChangeKind `json:"kind"`
	keyJSON
	Timestamp     *stamp       `json:"ts,omitempty"`
	Value         *string      `json:"value,omitempty"`
	ValueBase64   []byte       `json:"value_base64,omitempty"`
	ExpiresMillis int64        `json:"expires_ms,omitempty"`
	From          *stamp       `json:"from,omitempty"`
	To            *stamp       `json:"to,omitempty"`
	Options       *optionsJSON `json:"options,omitempty"`
}

func describeTransaction(s *session, tx client.Transaction, units unitCache) (transactionReport, error) {
	r := transactionReport{Tx: tx.ID, InstantMillis: tx.Time.UnixMilli()}
	for _, change := range tx.Changes {
		unit, err := units.of(s, change)
		if err != nil {
			return r, err
		}
		r.Changes = append(r.Changes, describeChange(change, unit))
	}
	return r, nil
}

func describeChange(change client.Change, unit client.Unit) changeJSON {
	c := changeJSON{Kind: change.Kind, keyJSON: keyOf(change.Key)}
	if change.Kind == client.ChangeInsert || change.Kind == client.ChangeCutoff {
		c.Timestamp = new(stampFrom(change.Timestamp, unit))
	}
	if !utf8.Valid(change.Value) {
		c.ValueBase64 = change.Value
	} else if change.Kind == client.ChangeInsert {
		c.Value = new(string(change.Value))
	}
	if !change.Expires.IsZero() {
		c.ExpiresMillis = change.Expires.UnixMilli()
	}
	if change.From != nil {
		c.From = new(stampFrom(*change.From, unit))
	}
	if change.To != nil {
		c.To = new(stampFrom(*change.To, unit))
	}
	if change.Options != nil {
		c.Options = new(describeOptions(*change.Options))
	}
	return c
}

func (r transactionReport) writeText(p *textPrinter) error {
	committed := timetext.Format(r.InstantMillis, client.Milliseconds, p.zone)
	for _, c := range r.Changes {
		if err := p.linef("t=%d  %s  %-8s  %s%s", r.Tx, committed, p.data(string(c.Kind)), p.data(c.key), p.data(c.details(p.zone))); err != nil {
			return err
		}
	}
	return nil
}

func (c changeJSON) details(zone *time.Location) string {
	bound := func(end *stamp, open string) string {
		if end == nil {
			return open
		}
		return end.in(zone)
	}
	switch {
	case c.Kind == client.ChangeDeleteRange:
		return fmt.Sprintf("  from %s to %s", bound(c.From, "the start"), bound(c.To, "the end"))
	case c.Options != nil:
		return "  " + c.Options.summary()
	case c.Timestamp == nil:
		return ""
	}
	text := "  " + c.Timestamp.in(zone)
	if c.ExpiresMillis != 0 {
		text += fmt.Sprintf("  (expires %s)", timetext.Format(c.ExpiresMillis, client.Milliseconds, zone))
	}
	if c.Kind == client.ChangeInsert {
		text += "  " + orZero(c.Value) + string(c.ValueBase64)
	}
	return text
}
