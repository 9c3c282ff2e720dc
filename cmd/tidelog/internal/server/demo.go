package server

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"time"

	"github.com/tidelogdb/tidelog/client"
)

const (
	// demoPast is how much of the past the demo starts with, and demoRetain how much
	// it keeps if it is left running.
	demoPast   = 6 * time.Hour
	demoRetain = 24 * time.Hour
	demoTick   = 250 * time.Millisecond
)

// demoLog is a log of made-up events from a web shop.
type demoLog struct {
	key string
	// The rates are in events a minute.
	normalRate, incidentRate float64
	event                    func(incident bool) string
}

func oneOf(choices ...string) string { return choices[rand.IntN(len(choices))] }

var demoLogs = []demoLog{
	{"demo/web/access", 120, 230, func(incident bool) string {
		status := oneOf("200", "200", "200", "200", "200", "304", "404")
		millis := 3 + rand.ExpFloat64()*25
		if incident && rand.IntN(3) == 0 {
			status = "503"
			millis += 2000
		}
		request := oneOf("GET /", "GET /cart", "POST /cart", "POST /checkout", "GET /search?q=kettle",
			fmt.Sprint("GET /products/", 100+rand.IntN(900)))
		return fmt.Sprintf("203.0.113.%d %s %s %.0fms", 1+rand.IntN(254), request, status, millis)
	}},
	{"demo/web/errors", 0.5, 40, func(incident bool) string {
		if incident {
			return oneOf("payments: no reply within 2s", "database: all 32 connections are in use")
		}
		return oneOf("search: the index is being rebuilt", "cart: the session has expired", "images: thumbnail not found")
	}},
	{"demo/shop/orders", 14, 3, func(bool) string {
		return fmt.Sprintf(`{"order":"%06x","items":%d,"total":%.2f,"country":%q}`,
			rand.IntN(1<<24), 1+rand.IntN(4), 5+rand.ExpFloat64()*40, oneOf("BR", "DE", "IN", "JP", "KE", "US"))
	}},
	{"demo/shop/searches", 40, 40, func(bool) string {
		return fmt.Sprintf("%q found %d", oneOf("kettle", "tide tables", "rain jacket", "crème brûlée torch", "急須"), rand.IntN(60))
	}},
	{"demo/sensors/freezer", 6, 6, func(bool) string { return fmt.Sprintf("%.1f °C", -18+rand.NormFloat64()*0.4) }},
	{"demo/deploys", 0.04, 0.3, func(incident bool) string {
		if incident {
			return "payments rolled back"
		}
		return fmt.Sprintf("%s is at build %07x", oneOf("web", "search", "payments"), rand.IntN(1<<28))
	}},
}

// between returns the log's events in a stretch of time. Traffic rises and falls,
// and there is an incident of twelve minutes every four hours.
func (l demoLog) between(from, to time.Time) (entries []client.Entry[uint64]) {
	for at := from; at.Before(to); at = at.Add(demoTick) {
		incident := at.Sub(at.Truncate(4*time.Hour)) < 12*time.Minute
		perMinute := l.normalRate
		if incident {
			perMinute = l.incidentRate
		}
		hours := float64(at.Unix()) / 3600
		swing := 1 + 0.4*math.Sin(hours*1.3) + 0.12*math.Sin(hours*5.1)
		// The gaps between independent events are exponential.
		gap := func() time.Duration {
			return time.Duration(rand.ExpFloat64() / (perMinute * swing) * float64(time.Minute))
		}
		for offset := gap(); offset < demoTick; offset += gap() {
			ts := uint64(at.Add(offset).UnixMilli())
			entries = append(entries, client.Entry[uint64]{Timestamp: ts, Value: []byte(l.event(incident))})
		}
	}
	return entries
}

// demo feeds a cluster with demoLogs.
type demo struct {
	db *client.Client
	// writtenUntil is the time up to which events have been written.
	writtenUntil time.Time
}

// startDemo writes the recent past, or what an earlier run has left of it to write.
func startDemo(ctx context.Context, db *client.Client) (*demo, error) {
	d := &demo{db: db}
	retain := demoRetain
	for _, l := range demoLogs {
		log := db.Log(l.key)
		if err := log.Alter(ctx, client.Alteration{Retain: &retain}); err != nil {
			return nil, err
		}
		newest, err := log.Newest(ctx, 1)
		if err != nil {
			return nil, err
		}
		if len(newest) > 0 && client.ToTime(newest[0].Timestamp, client.Milliseconds).After(d.writtenUntil) {
			d.writtenUntil = client.ToTime(newest[0].Timestamp, client.Milliseconds)
		}
	}
	return d, d.catchUp(ctx)
}

func (d *demo) catchUp(ctx context.Context) error {
	now := time.Now().Truncate(demoTick)
	if earliest := now.Add(-demoPast); d.writtenUntil.Before(earliest) {
		d.writtenUntil = earliest
	}
	for d.writtenUntil.Before(now) {
		until := d.writtenUntil.Add(min(time.Hour, now.Sub(d.writtenUntil))) // keeps each write small
		for _, l := range demoLogs {
			if entries := l.between(d.writtenUntil, until); len(entries) > 0 {
				if _, err := d.db.Log(l.key).Add(ctx, entries...); err != nil {
					return err
				}
			}
		}
		d.writtenUntil = until
	}
	return nil
}

// run writes events as they happen, until the context ends or a write fails.
func (d *demo) run(ctx context.Context) error {
	ticker := time.NewTicker(demoTick)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
			if err := d.catchUp(ctx); err != nil && ctx.Err() == nil {
				return err
			}
		}
	}
}
