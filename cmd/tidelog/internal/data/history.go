package data

import (
	"errors"
	"fmt"
	"slices"
	"time"
	"unicode/utf8"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/args"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/connect"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/flags"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/output"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/session"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/timetext"
)

func historyCommand() *cli.Command {
	return &cli.Command{
		Name:        "history",
		Category:    flags.CategoryData,
		Usage:       "Show the transactions that changed the logs, or one log, oldest first",
		ArgsUsage:   "[KEY]",
		Description: "Here times are those of commits, and a raw number is that of a transaction.\n" + session.TimeHelp,
		Flags: slices.Concat(session.SpanFlags(), []cli.Flag{
			&cli.StringFlag{Name: "prefix", Usage: "only logs whose keys start with `TEXT`"},
			flags.Limit("stop after `N` transactions", 0),
			flags.Switch("follow", "wait for new transactions; without --since or --last, show only those", "f"),
		}, connect.Flags()),
		Action: func(c *cli.Context) error {
			switch {
			case c.NArg() > 1:
				return args.Want(c, "the log's KEY")
			case c.NArg() == 1 && c.IsSet("prefix"):
				return args.UsageErrorf("give a KEY or --prefix, not both")
			case c.Bool("follow") && c.IsSet("until"):
				return args.UsageErrorf("--follow has no end, and so no --until")
			}
			return session.Run(c, showHistory)
		},
	}
}

var errLimitReached = errors.New("the limit is reached")

func showHistory(s *session.Session) error {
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
			err = s.Out.Report(r)
		}
		shown++
		if err == nil && shown == s.Int("limit") {
			return errLimitReached
		}
		return err
	})
	if errors.Is(err, errLimitReached) {
		return nil
	}
	return err
}

func walkHistory(s *session.Session, filter client.Filter, show func(client.Transaction) error) error {
	start, err := session.HistoryBound(s.Span.Since)
	if err != nil {
		return err
	}
	var end client.Bound
	var latest client.TxID
	if s.Bool("follow") {
		latest, err = s.DB.LastTx(s.Ctx)
		end = client.AtTx(latest + 1)
	} else if s.IsSet("until") { // The end of --last is left open, whatever this machine's clock says.
		end, err = session.HistoryBound(s.Span.Until)
	}
	if err != nil {
		return err
	}
	if !s.Bool("follow") || s.Span.Since != nil {
		for tx, err := range s.DB.History(s.Ctx, start, end, filter) {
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

// A unitCache remembers the units of logs, which history gives only when one is
// created or altered. That of a log which is gone is empty.
type unitCache map[string]client.Unit

func (u unitCache) of(s *session.Session, change client.Change) (client.Unit, error) {
	const maxKeys = 10_000
	if len(u) >= maxKeys {
		clear(u)
	}
	if change.Options != nil {
		u[change.Key] = change.Options.Unit
	}
	if _, known := u[change.Key]; !known && !s.Bool("json") {
		info, err := s.DB.Log(change.Key).Info(s.Ctx)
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
	output.KeyJSON
	Timestamp     *output.Stamp `json:"ts,omitempty"`
	Value         *string       `json:"value,omitempty"`
	ValueBase64   []byte        `json:"value_base64,omitempty"`
	ExpiresMillis int64         `json:"expires_ms,omitempty"`
	From          *output.Stamp `json:"from,omitempty"`
	To            *output.Stamp `json:"to,omitempty"`
	Options       *optionsJSON  `json:"options,omitempty"`
}

func describeTransaction(s *session.Session, tx client.Transaction, units unitCache) (transactionReport, error) {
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
	c := changeJSON{Kind: change.Kind, KeyJSON: output.KeyOf(change.Key)}
	if change.Kind == client.ChangeInsert || change.Kind == client.ChangeCutoff {
		c.Timestamp = new(output.StampFrom(change.Timestamp, unit))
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
		c.From = new(output.StampFrom(*change.From, unit))
	}
	if change.To != nil {
		c.To = new(output.StampFrom(*change.To, unit))
	}
	if change.Options != nil {
		c.Options = new(describeOptions(*change.Options))
	}
	return c
}

func (r transactionReport) WriteText(p *output.TextPrinter) error {
	committed := timetext.Format(r.InstantMillis, client.Milliseconds, p.Zone)
	for _, c := range r.Changes {
		kind := p.Escape(string(c.Kind))
		details := p.Escape(c.details(p.Zone))
		if err := p.Linef("t=%d  %s  %-8s  %s%s", r.Tx, committed, kind, p.Escape(c.RawKey), details); err != nil {
			return err
		}
	}
	return nil
}

func (c changeJSON) details(zone *time.Location) string {
	bound := func(end *output.Stamp, open string) string {
		if end == nil {
			return open
		}
		return end.In(zone)
	}
	switch {
	case c.Kind == client.ChangeDeleteRange:
		return fmt.Sprintf("  from %s to %s", bound(c.From, "the start"), bound(c.To, "the end"))
	case c.Options != nil:
		return "  " + c.Options.summary()
	case c.Timestamp == nil:
		return ""
	}
	text := "  " + c.Timestamp.In(zone)
	if c.ExpiresMillis != 0 {
		text += fmt.Sprintf("  (expires %s)", timetext.Format(c.ExpiresMillis, client.Milliseconds, zone))
	}
	if c.Kind == client.ChangeInsert {
		text += "  " + orZero(c.Value) + string(c.ValueBase64)
	}
	return text
}
