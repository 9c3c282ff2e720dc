package client

import (
	"errors"
	"math"
	"math/big"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestTimeConversionsAgreeWithExactArithmetic(t *testing.T) {
	edges := []int64{0, math.MinInt64 / int64(1e9), math.MaxInt64 / int64(1e9), math.MaxUint64 / 1_000_000_000}
	rapid.Check(t, func(t *rapid.T) {
		unit := rapid.SampledFrom([]Unit{"", Seconds, Milliseconds, Microseconds, Nanoseconds}).Draw(t, "unit")
		seconds := rapid.SampledFrom(edges).Draw(t, "edge") + rapid.Int64Range(-1<<60, 1<<60).Draw(t, "offset")
		nanos := rapid.Int64Range(0, 1e9-1).Draw(t, "nanos")
		instant := time.Unix(seconds, nanos)
		tick := int64(unit.Duration())

		exact := big.NewInt(seconds)
		exact.Mul(exact, big.NewInt(1e9)).Add(exact, big.NewInt(nanos)).Div(exact, big.NewInt(tick))
		floor := time.Unix(seconds, nanos-nanos%tick)
		checkConversion(t, instant, floor, unit, exact.Int64(), exact.IsInt64())
		checkConversion(t, instant, floor, unit, exact.Uint64(), exact.IsUint64())
	})
}

func checkConversion[T Timestamp](t *rapid.T, instant, floor time.Time, unit Unit, want T, fits bool) {
	got, err := FromTime[T](instant, unit)
	if !fits {
		if !errors.Is(err, ErrOutOfRange) {
			t.Fatalf("FromTime[%T] = %d, %v; want ErrOutOfRange", got, got, err)
		}
		return
	}
	if back := ToTime(got, unit); err != nil || got != want || !back.Equal(floor) {
		t.Fatalf("FromTime[%T] = %d, %v, and back %v; want %d and %v", got, got, err, back, want, floor)
	}
}

func TestFarTimestampsDoNotWrapIntoOtherTimes(t *testing.T) {
	now := time.Now()
	if !ToTime(uint64(math.MaxUint64), Seconds).After(now) || !ToTime(int64(math.MinInt64), Seconds).Before(now) {
		t.Error("an extreme timestamp lies on the wrong side of the present")
	}
}
