package ingest

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/display"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/timetext"
)

// The time is sought among this many fields, since the sample of each takes
// memory. Flags can name any other.
const maxSampledFields = 256

// A field is a column of a table or a key of JSON objects, with its text in
// each row of the sample.
type field struct {
	name   string
	values []string
}

var timeName = regexp.MustCompile(`(?i)time|date|datum|stamp|epoch|created|updated|` +
	`(^|[^a-z])(t|ts|dt|at|when|day|unix|instant|zeit)($|[^a-z])|(?-i:[a-z](At|Ts)$)`)

var (
	clockName = regexp.MustCompile(`(?i)^(time|clock|hour|zeit|uhrzeit|heure|hora|ora)($|[^a-z_])`)
	// The columns of a table without a header.
	noName = regexp.MustCompile(`^column_\d+$`)
)

// poll reports whether at least half of the field's values are times.
func (f field) poll(only *timetext.Layout) (*timetext.Poll, bool) {
	// Most fields hold no times, which a few values are enough to tell.
	const patience = 50
	poll := timetext.NewPoll(only)
	filled := 0
	for _, value := range f.values {
		if value == "" {
			continue
		}
		filled++
		if !poll.AddField(value) && filled >= patience && poll.Votes() == 0 {
			break
		}
	}
	return poll, filled > 0 && 2*poll.Votes() >= filled
}

func (f field) example() string {
	if at := slices.IndexFunc(f.values, func(value string) bool { return value != "" }); at >= 0 {
		return f.values[at]
	}
	return ""
}

// joined returns the fields as one, as when the date and the clock stand apart.
func joined(fields []field) field {
	all := field{name: fields[0].name, values: slices.Clone(fields[0].values)}
	for _, f := range fields[1:] {
		all.name += "," + f.name
		for i, value := range f.values {
			all.values[i] = joinTime(all.values[i], value)
		}
	}
	return all
}

func joinTime(date, clock string) string {
	if date == "" {
		return strings.TrimSpace(clock)
	}
	return strings.TrimSpace(date + " " + clock)
}

// findTime returns the fields that hold the time, and sets the clock's layout.
// find returns the field that a flag names.
func findTime(fields []field, find func(string) (field, bool), c *clock, options Options) ([]field, error) {
	parts, err := namedTime(fields, find, options.TimeField)
	if options.TimeField == "" {
		parts, err = plainTime(fields, options.Layout)
	}
	if err != nil {
		return nil, err
	}
	whole := joined(parts)
	poll, _ := whole.poll(options.Layout)
	switch {
	case poll.Votes() > 0:
		return parts, c.adopt(poll)
	case whole.example() == "":
		return nil, fmt.Errorf("field %q is empty. Name the field with the time with --time-field", whole.name)
	case options.Layout != nil:
		return nil, fmt.Errorf("%s in field %q does not match --time-format '%v'", excerpt(whole.example()), whole.name, options.Layout)
	case isNumber(whole.example()):
		return nil, fmt.Errorf("the unit of %s in field %q is not plain. Add one of:\n"+
			"  --time-format raw     to keep the numbers as the timestamps\n"+
			"  --time-format unix    for seconds since 1970 (or unix-ms, unix-us, unix-ns)\n"+
			"  --time-format excel   for a spreadsheet's serial dates\n"+
			"  --time-format LAYOUT  for a date without separators, such as '%%Y%%m%%d%%H%%M'", excerpt(whole.example()), whole.name)
	}
	return nil, fmt.Errorf("%s in field %q is not a known form of time. Describe it, as in --time-format '%%d.%%m.%%Y %%H:%%M:%%S', "+
		"or name another field with --time-field", excerpt(whole.example()), whole.name)
}

func namedTime(fields []field, find func(string) (field, bool), names string) ([]field, error) {
	if f, ok := find(names); ok {
		return []field{f}, nil
	}
	var parts []field
	for name := range strings.SplitSeq(names, ",") {
		f, ok := find(name)
		if !ok {
			return nil, noSuchField("--time-field", name, fields)
		}
		parts = append(parts, f)
	}
	return parts, nil
}

// plainTime picks the time where there is only one to pick.
func plainTime(fields []field, layout *timetext.Layout) ([]field, error) {
	var times, clocks, named []field
	withClock := map[string]bool{}
	for _, f := range fields {
		poll, holdsTimes := f.poll(layout)
		withClock[f.name] = holdsTimes && poll.SawClock()
		switch likely := timeName.MatchString(f.name); {
		// An id or a size can look like an epoch number, so numbers need a name too.
		case holdsTimes && (likely || !isNumber(f.example())):
			times = append(times, f)
		case slices.ContainsFunc(f.values, timetext.IsClock):
			clocks = append(clocks, f)
		case likely && f.example() != "":
			named = append(named, f)
		}
	}
	var choices [][]field
	for _, f := range slices.Concat(times, named) {
		completed := false
		for _, clock := range clocks {
			if _, ok := joined([]field{f, clock}).poll(layout); ok {
				choices = append(choices, []field{f, clock})
				// Under another name it may as well be a duration.
				completed = completed || timeName.MatchString(clock.name) || clockName.MatchString(clock.name) || noName.MatchString(clock.name)
			}
		}
		if completed || !slices.ContainsFunc(times, func(t field) bool { return t.name == f.name }) {
			continue
		}
		// A time of day in an unknown form must not silently become midnight.
		for _, clock := range fields {
			if !withClock[f.name] && !withClock[clock.name] && clock.name != f.name && clockName.MatchString(clock.name) && clock.example() != "" {
				choices = append(choices, []field{f, clock})
			}
		}
		choices = append(choices, []field{f})
	}
	switch {
	case len(choices) == 1:
		return choices[0], nil
	case len(choices) == 0 && len(named) == 1:
		return named, nil
	case len(choices) == 0:
		return nil, fmt.Errorf("no field plainly holds the time. Name it with --time-field; the fields are %s", listNames(fields))
	}
	var list strings.Builder
	for _, choice := range choices {
		f := joined(choice)
		fmt.Fprintf(&list, "\n  --time-field %s   for %s", display.ShellWord(f.name), excerpt(f.example()))
	}
	return nil, fmt.Errorf("several fields hold a time. Add one of:%s", &list)
}

func isNumber(text string) bool {
	_, err := strconv.ParseFloat(text, 64)
	// That also takes words such as NaN.
	return err == nil && strings.Trim(text, "0123456789.eE+-") == ""
}

func noSuchField(flag, name string, fields []field) error {
	return fmt.Errorf("%s: there is no field %q; the fields are %s", flag, name, listNames(fields))
}

func listNames(fields []field) string {
	const most = 30
	var names []string
	for _, f := range fields[:min(len(fields), most)] {
		names = append(names, excerpt(f.name))
	}
	if len(fields) > most {
		names = append(names, "and more")
	}
	return strings.Join(names, ", ")
}
