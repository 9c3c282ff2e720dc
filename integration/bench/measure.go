package main

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"
)

// A sample is the outcome of one timed run.
type sample struct {
	// rate is in entries or reads a second. The latencies are of whole calls.
	rate     float64
	p50, p99 time.Duration
}

// warmUp is the untimed start of a run of length d.
func warmUp(d time.Duration) time.Duration { return d / 8 }

// drive has each worker make one call after another, and times those that end after
// the warm-up. A call counts as so many units of the rate.
func drive(
	ctx context.Context, workers, units int, d time.Duration, call func(ctx context.Context, worker int) error,
) (sample, error) {
	ctx, cancel := context.WithTimeout(ctx, warmUp(d)+d+waitTimeout)
	defer cancel()
	group, ctx := errgroup.WithContext(ctx)
	latencies := make([][]time.Duration, workers)
	rates := make([]float64, workers)
	warm := time.Now().Add(warmUp(d))
	end := warm.Add(d)
	for worker := range workers {
		group.Go(func() error {
			var timed []time.Duration
			var busy time.Duration
			start := time.Now()
			for start.Before(end) || len(timed) == 0 {
				if err := cmp.Or(ctx.Err(), call(ctx, worker)); err != nil {
					return err
				}
				now := time.Now()
				if now.After(warm) {
					timed = append(timed, now.Sub(start))
					busy += now.Sub(start)
				}
				start = now
			}
			latencies[worker] = timed
			rates[worker] = float64(len(timed)*units) / busy.Seconds()
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		return sample{}, err
	}
	all := slices.Concat(latencies...)
	s := sample{p50: median(all), p99: quantile(all, 0.99)}
	for _, rate := range rates {
		s.rate += rate
	}
	return s, nil
}

// timeCalls returns how long each of n calls took.
func timeCalls(n int, call func(i int) error) (times []time.Duration, err error) {
	for i := 0; i < n && err == nil; i++ {
		var took time.Duration
		took, err = timed(func() error { return call(i) })
		times = append(times, took)
	}
	return times, err
}

func timed(work func() error) (time.Duration, error) {
	start := time.Now()
	err := work()
	return time.Since(start), err
}

// during runs work while watch is called at an interval, and once more at the end.
func during(interval time.Duration, watch, work func() error) error {
	done := make(chan struct{})
	watched := make(chan error, 1)
	go func() {
		for {
			if err := watch(); err != nil {
				watched <- err
				return
			}
			select {
			case <-time.After(interval):
			case <-done:
				watched <- watch()
				return
			}
		}
	}()
	err := work()
	close(done)
	return errors.Join(err, <-watched)
}

// quantile goes by the nearest rank.
func quantile[T cmp.Ordered](values []T, q float64) T {
	sorted := slices.Sorted(slices.Values(values))
	return sorted[max(int(math.Ceil(q*float64(len(sorted))))-1, 0)]
}

func median[T ~int64 | ~float64](values []T) T {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// medianSample takes the median of each figure on its own.
func medianSample(samples []sample) sample {
	var rates []float64
	var p50s, p99s []time.Duration
	for _, s := range samples {
		rates = append(rates, s.rate)
		p50s = append(p50s, s.p50)
		p99s = append(p99s, s.p99)
	}
	return sample{median(rates), median(p50s), median(p99s)}
}
