package ingest

import (
	"cmp"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/timetext"
)

// A jsonParser reads JSON Lines.
type jsonParser struct {
	lines      *lines
	clock      *clock
	timeFields []string
	valueField string
	exported   bool // The rows are those of `tidelog export`.
}

func looksLikeJSON(sample []line) bool {
	first := strings.TrimSpace(sample[0].text)
	if first == "[" || first == "{" || strings.HasPrefix(first, `{"`) || strings.HasPrefix(first, `[{"`) {
		return true
	}
	objects := 0
	others := 0
	for _, l := range sample {
		if _, err := parseObject(l); err == nil {
			objects++
		} else if !l.blank() {
			others++
		}
	}
	return objects > others
}

func newJSONParser(q *lines, sample []line, c *clock, options Options) (*jsonParser, error) {
	p := &jsonParser{lines: q, clock: c, valueField: options.ValueField}
	if first := strings.TrimSpace(sample[0].text); strings.HasPrefix(first, "[") {
		return nil, errors.New("it is a JSON array, not one object a line. Convert it with: jq -c '.[]'")
	} else if first == "{" {
		return nil, errors.New("its JSON objects span lines, and must be one a line. Convert it with: jq -c '.'")
	}
	var objects []gjson.Result
	for _, l := range sample {
		if object, err := parseObject(l); err == nil {
			objects = append(objects, object)
		}
	}
	if len(objects) == 0 {
		_, err := parseObject(sample[0])
		return nil, fmt.Errorf("line %d: %w", sample[0].number, err)
	}
	if options.ValueField == "" && cmp.Or(options.TimeField, "ts") == "ts" &&
		!slices.ContainsFunc(objects, func(object gjson.Result) bool { return !isExported(object) }) {
		p.exported = true
		p.timeFields = []string{"ts"}
		c.layout = cmp.Or(c.layout, timetext.Raw)
		return p, nil
	}

	find := func(name string) (field, bool) {
		f := field{name: name, values: make([]string, len(objects))}
		found := false
		for i, object := range objects {
			value := lookUp(object, name)
			f.values[i] = timeText(value)
			found = found || value.Exists()
		}
		return f, found
	}
	fields := sampleFields(objects, false)
	if _, found := find(options.ValueField); !found && options.ValueField != "" {
		return nil, noSuchField("--value-field", options.ValueField, fields)
	}
	// A time at the top is the row's own; those further in are its subject's.
	if !slices.ContainsFunc(fields, func(f field) bool {
		_, ok := f.poll(options.Layout)
		return ok && timeName.MatchString(f.name)
	}) {
		fields = sampleFields(objects, true)
	}
	parts, err := findTime(fields, find, c, options)
	for _, part := range parts {
		p.timeFields = append(p.timeFields, part.name)
	}
	return p, err
}

// sampleFields lists the objects' keys, and if nested those one level down too.
func sampleFields(objects []gjson.Result, nested bool) []field {
	var fields []field
	positions := map[string]int{}
	add := func(row int, name string, value gjson.Result) {
		at, seen := positions[strings.ToLower(name)]
		if !seen && len(fields) == maxSampledFields {
			return
		} else if !seen {
			at = len(fields)
			positions[strings.ToLower(name)] = at
			fields = append(fields, field{name: name, values: make([]string, len(objects))})
		}
		fields[at].values[row] = timeText(value)
	}
	for row, object := range objects {
		for key, value := range object.ForEach {
			if !nested || !value.IsObject() {
				add(row, key.Str, value)
				continue
			}
			for inner, value := range value.ForEach {
				add(row, key.Str+"."+inner.Str, value)
			}
		}
	}
	return fields
}

func parseObject(l line) (gjson.Result, error) {
	if l.fault != nil {
		return gjson.Result{}, l.fault
	}
	text := strings.TrimSpace(l.text)
	if !strings.HasPrefix(text, "{") {
		return gjson.Result{}, fmt.Errorf("%s is not a JSON object", excerpt(text))
	}
	// gjson forgives bad JSON, and would find wrong fields in it.
	if !json.Valid([]byte(text)) {
		if err := json.Unmarshal([]byte(nonFinite.ReplaceAllString(text, "${1}0")), new(json.RawMessage)); err != nil {
			return gjson.Result{}, fmt.Errorf("bad JSON: %w", err)
		}
	}
	return gjson.Parse(text), nil
}

// nonFinite matches the numbers that Python writes although JSON has none such.
var nonFinite = regexp.MustCompile(`([:,[]\s*)(NaN|-?Infinity)\b`)

// lookUp finds a key, in another case if not in this one. Dots lead into objects.
func lookUp(object gjson.Result, name string) (found gjson.Result) {
	for key, value := range object.ForEach {
		n := len(key.Str)
		switch {
		case key.Str == name:
			return value
		case found.Exists():
		case strings.EqualFold(key.Str, name):
			found = value
		case n < len(name) && name[n] == '.' && strings.EqualFold(key.Str, name[:n]) && value.IsObject():
			found = lookUp(value, name[n+1:])
		}
	}
	return found
}

// timeText gives a number's own digits, which a float64 would round.
func timeText(value gjson.Result) string {
	if value.Type == gjson.Number {
		return value.Raw
	}
	return strings.TrimSpace(value.Str)
}

// isExported reports whether object has a whole number for ts, a string for
// value or value_base64, and nothing else.
func isExported(object gjson.Result) bool {
	times := 0
	values := 0
	others := 0
	for key, value := range object.ForEach {
		switch {
		case key.Str == "ts" && isNumber(timeText(value)) && !strings.Contains(value.Raw, "."):
			times++
		case (key.Str == "value" || key.Str == "value_base64") && value.Type == gjson.String:
			values++
		default:
			others++
		}
	}
	return times == 1 && values == 1 && others == 0
}

func (p *jsonParser) next() (Row, error) {
	for {
		l, err := p.lines.next()
		if err != nil {
			return Row{}, err
		}
		if l.blank() {
			continue
		}
		row, err := p.row(l)
		if err != nil {
			return Row{}, &RowError{l.number, err}
		}
		return row, nil
	}
}

func (p *jsonParser) row(l line) (Row, error) {
	object, err := parseObject(l)
	if err != nil {
		return Row{}, err
	}
	var text string
	for _, name := range p.timeFields {
		text = joinTime(text, timeText(lookUp(object, name)))
	}
	row := Row{Line: l.number}
	if row.Time, err = p.clock.read(text); err != nil {
		return Row{}, err
	}
	row.Value, err = p.value(object)
	return row, err
}

func (p *jsonParser) value(object gjson.Result) (string, error) {
	switch {
	case p.exported && !isExported(object):
		return "", errors.New(`the rows before it are an export, with only "ts" and a string in "value" or "value_base64"`)
	case p.exported:
		if encoded := lookUp(object, "value_base64"); encoded.Exists() {
			value, err := base64.StdEncoding.DecodeString(encoded.Str)
			return string(value), err
		}
		return lookUp(object, "value").Str, nil
	case p.valueField == "":
		return object.Raw, nil
	}
	switch value := lookUp(object, p.valueField); {
	case !value.Exists():
		return "", fmt.Errorf("the row has no field %q", p.valueField)
	case value.Type == gjson.String:
		return value.Str, nil
	default:
		return value.Raw, nil
	}
}

func (p *jsonParser) buffered() bool { return p.lines.holds(func(l line) bool { return !l.blank() }) }

func (p *jsonParser) describe() string {
	if p.exported {
		return "a tidelog export"
	}
	return fmt.Sprintf("JSON Lines, with the time in %q (%v)", strings.Join(p.timeFields, ","), p.clock.layout)
}

func (p *jsonParser) notes() []string { return nil }
