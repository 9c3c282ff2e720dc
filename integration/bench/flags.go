package main

import (
	"errors"
	"flag"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
)

// countFlag declares a flag for a positive multiple of unit, which may be written as 2e6.
func countFlag(flags *flag.FlagSet, name string, value, unit int, usage string) *int {
	flags.Func(name, fmt.Sprintf("%s (default %d)", usage, value), func(text string) error {
		n, err := strconv.ParseFloat(text, 64)
		value = int(n)
		if err != nil || float64(value) != n || value <= 0 {
			return errors.New("must be a whole number above zero")
		}
		if value%unit != 0 {
			return fmt.Errorf("must be a multiple of %d", unit)
		}
		return nil
	})
	return &value
}

func durationFlag(flags *flag.FlagSet, name string, value time.Duration, usage string) *time.Duration {
	flags.Func(name, fmt.Sprintf("%s (default %v)", usage, value), func(text string) (err error) {
		if value, err = time.ParseDuration(text); err != nil || value <= 0 {
			return errors.New("must be a duration above zero, such as 2s")
		}
		return nil
	})
	return &value
}

// choiceFlag declares a flag that narrows a list, and keeps its order.
func choiceFlag[T fmt.Stringer](flags *flag.FlagSet, name string, all []T) *[]T {
	var names []string
	for _, choice := range all {
		names = append(names, choice.String())
	}
	chosen := all
	flags.Func(name, "run only this `LIST`, out of "+strings.Join(names, ","), func(text string) error {
		wanted := strings.Split(text, ",")
		for _, word := range wanted {
			if !slices.Contains(names, word) {
				return fmt.Errorf("%q is not one of %s", word, strings.Join(names, ", "))
			}
		}
		chosen = slices.DeleteFunc(slices.Clone(all), func(choice T) bool { return !slices.Contains(wanted, choice.String()) })
		return nil
	})
	return &chosen
}
