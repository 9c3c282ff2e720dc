package resp

// A ReplyKind says which fields of a Reply are set.
type ReplyKind uint8

// The kinds of Reply. RESP3's doubles, booleans and big numbers are ReplyText.
const (
	ReplyNull  ReplyKind = iota
	ReplyText            // Text
	ReplyInt             // Int
	ReplyError           // Text, starting with the error's prefix
	ReplyArray           // Elements
	ReplyMap             // Elements: name, value, name, value...
)

// A Reply is a whole reply of any shape. The zero Reply is null.
type Reply struct {
	Kind     ReplyKind
	Text     string
	Int      int64
	Elements []Reply
}

// Field returns the value of a map's field, or null if there is none. It also
// reads the flat arrays that stand for maps in RESP2.
func (r Reply) Field(name string) Reply {
	for i := 0; i+1 < len(r.Elements); i += 2 {
		if r.Elements[i].Text == name {
			return r.Elements[i+1]
		}
	}
	return Reply{}
}

// Reply consumes the next element, with all that is nested in it.
func (r *ReplyReader) Reply() Reply { return r.tree(0) }

func (r *ReplyReader) tree(depth int) Reply {
	if depth > maxReplyDepth {
		r.Reject("nested too deeply")
	}
	if text, refused := r.Refusal(); refused {
		return Reply{Kind: ReplyError, Text: text}
	}
	if r.Null() {
		return Reply{}
	}
	switch r.peek() {
	case ':':
		return Reply{Kind: ReplyInt, Int: r.Int()}
	case '*', '~':
		return Reply{Kind: ReplyArray, Elements: r.subtrees(r.Array(), depth+1)}
	case '%':
		return Reply{Kind: ReplyMap, Elements: r.subtrees(2*r.Map(), depth+1)}
	default:
		return Reply{Kind: ReplyText, Text: r.Text()}
	}
}

func (r *ReplyReader) subtrees(n, depth int) []Reply {
	var elements []Reply
	for ; n > 0 && r.err == nil; n-- {
		elements = append(elements, r.tree(depth))
	}
	return elements
}
