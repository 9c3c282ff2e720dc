package web

// A shape gives names to the parts of a reply, which the protocol tells apart by
// position. A map has names of its own and needs none.
type shape struct {
	// name is the value's name in its object. In a list, or as the whole reply, a
	// named value gets an object to itself.
	name string
	// fields turn an array into an object. With kinds, its first item picks them.
	fields []shape
	kinds  map[string][]shape
	// item is the shape of a list's items, if they need one.
	item *shape
}

func record(names ...string) (s shape) {
	for _, name := range names {
		s.fields = append(s.fields, shape{name: name})
	}
	return s
}

func list(name string, item shape) shape { return shape{name: name, item: &item} }

var (
	okShape      = shape{name: "ok"}
	entriesShape = shape{name: "entries"}
	pageShape    = record("cursor", "entries")

	changeShape = shape{fields: record("kind").fields, kinds: map[string][]shape{
		"ins":      record("kind", "key", "value", "ts", "expires_ms").fields,
		"delrange": record("kind", "key", "from", "to").fields,
		"cutoff":   record("kind", "key", "ts").fields,
		"create":   record("kind", "key", "options").fields,
		"alter":    record("kind", "key", "options").fields,
		"drop":     record("kind", "key").fields,
	}}
	transactionShape = shape{fields: append(record("t", "instant_ms").fields, list("changes", changeShape))}
)

// isFlag reports whether a number of that name is 0 or 1 for false or true.
func isFlag(name string) bool {
	return name == "signed" || name == "duplicates" || name == "reachable" || name == "quorum"
}

// isBinary reports whether a string of that name holds a user's bytes. If they are
// not UTF-8, they go in base64, and the name gets the suffix _base64.
func isBinary(name string) bool { return name == "key" || name == "value" || name == "prefix" }
