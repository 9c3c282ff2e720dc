package command

import "github.com/tidelogdb/tidelog/transport/auth"

// Quit is answered at once, also within a transaction.
var Quit = &Spec{
	Name: "QUIT", Summary: "Close the connection.",
	Kind: Session, Public: true, Keys: NoKeys, parse: arguments(0, 0),
}

// connectionCommands are those of Redis that its clients send to set up a connection.
var connectionCommands = []*Spec{
	{
		Name: "HELLO", Syntax: "[protover] [AUTH username token] [SETNAME name]",
		Summary: "Choose RESP2 or RESP3, and describe the server.",
		Kind:    Session, Public: true, Keys: NoKeys, parse: arguments(0, 6),
	},
	{
		Name: "AUTH", Syntax: "[username] token", Summary: "Present a token.",
		Kind: Session, Public: true, Keys: NoKeys, parse: arguments(1, 2),
	},
	Quit,
	{
		Name: "PING", Syntax: "[message]", Summary: "Check the connection.",
		Kind: Session, Right: auth.Read, Keys: NoKeys, parse: arguments(0, 1),
	},
	{
		Name: "ECHO", Syntax: "message", Summary: "Get a message back.",
		Kind: Session, Right: auth.Read, Keys: NoKeys, parse: arguments(1, 1),
	},
	{
		Name: "SELECT", Syntax: "index", Summary: "Select database 0, the only one.",
		Kind: Session, Right: auth.Read, Keys: NoKeys, parse: arguments(1, 1),
	},
	{
		Name: "CLIENT SETINFO", Syntax: "attribute value", Summary: "Name the client's library.",
		Kind: Session, Right: auth.Read, Keys: NoKeys, parse: arguments(2, 2),
	},
	{
		Name: "CLIENT SETNAME", Syntax: "name", Summary: "Name the connection.",
		Kind: Session, Right: auth.Read, Keys: NoKeys, parse: arguments(1, 1),
	},
	{
		Name: "CLIENT GETNAME", Summary: "Get the connection's name.",
		Kind: Session, Right: auth.Read, Keys: NoKeys, parse: arguments(0, 0),
	},
	{
		Name: "CLIENT ID", Summary: "Get the connection's number.",
		Kind: Session, Right: auth.Read, Keys: NoKeys, parse: arguments(0, 0),
	},
	{
		Name: "COMMAND", Syntax: "[DOCS | INFO | COUNT] [name ...]", Summary: "Describe the commands.",
		Kind: Session, Right: auth.Read, Keys: NoKeys, parse: arguments(0, 1000),
	},
}
