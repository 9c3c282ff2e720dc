package session

import (
	"bytes"
	"strings"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/transport/auth"
	"github.com/tidelogdb/tidelog/transport/internal/command"
	"github.com/tidelogdb/tidelog/transport/internal/service"
)

// A handler runs a command about the connection, and writes its reply unless it refuses.
type handler func(c *session, args [][]byte) *fsm.Error

var handlers = command.Handlers(command.Session, map[string]handler{
	"HELLO":          (*session).hello,
	"AUTH":           (*session).auth,
	"PING":           (*session).ping,
	"ECHO":           (*session).ping,
	"SELECT":         (*session).selectDatabase,
	"CLIENT SETINFO": (*session).setClientInfo,
	"CLIENT SETNAME": (*session).setName,
	"CLIENT GETNAME": (*session).getName,
	"CLIENT ID":      (*session).getID,
	"COMMAND":        (*session).describeCommands,
	"WATCH":          (*session).watch,
	"UNWATCH":        (*session).unwatch,
	// These wait for no earlier write, so dispatch takes them itself.
	"QUIT": nil, "MULTI": nil, "EXEC": nil, "DISCARD": nil,
})

func (c *session) ping(args [][]byte) *fsm.Error {
	if len(args) == 0 {
		c.out.Status("PONG")
	} else {
		c.out.Bytes(args[0])
	}
	return nil
}

func (c *session) selectDatabase(args [][]byte) *fsm.Error {
	if string(args[0]) != "0" {
		return fsm.Refuse(fsm.Generic, "DB index is out of range")
	}
	c.out.OK()
	return nil
}

func (c *session) setClientInfo(args [][]byte) *fsm.Error {
	if attribute := strings.ToUpper(string(args[0])); attribute != "LIB-NAME" && attribute != "LIB-VER" {
		return fsm.Refuse(fsm.Generic, "Unrecognized option %s", command.Quote(args[0]))
	}
	c.out.OK()
	return nil
}

func (c *session) setName(args [][]byte) *fsm.Error {
	if refusal := checkName(args[0]); refusal != nil {
		return refusal
	}
	c.name = string(args[0])
	c.out.OK()
	return nil
}

func (c *session) getName([][]byte) *fsm.Error {
	if c.name == "" {
		c.out.Null()
	} else {
		c.out.Text(c.name)
	}
	return nil
}

func (c *session) getID([][]byte) *fsm.Error {
	c.out.Int(c.id)
	return nil
}

func (c *session) auth(args [][]byte) *fsm.Error {
	if len(args) == 1 && c.server.Tokens == nil {
		return fsm.Refuse(fsm.Generic, "AUTH called without any password configured: this server has no --auth-file")
	}
	if refusal := c.authenticate(args[len(args)-1]); refusal != nil {
		return refusal
	}
	c.out.OK()
	return nil
}

// authenticate takes a token. The user name that Redis clients send means nothing.
func (c *session) authenticate(token []byte) *fsm.Error {
	caller := command.Caller{Tokens: c.server.Tokens, Hash: auth.HashOf(token)}
	if caller.Grant().Right == auth.None {
		return fsm.Refuse(fsm.WrongPass, "invalid token")
	}
	c.caller = caller
	c.applyGrantLimits()
	return nil
}

func checkName(name []byte) *fsm.Error {
	if len(name) > maxNameBytes || bytes.ContainsFunc(name, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return fsm.Refuse(fsm.Generic, "Client names cannot be long, or contain spaces, newlines or special characters.")
	}
	return nil
}

func (c *session) hello(args [][]byte) *fsm.Error {
	resp3 := c.out.RESP3
	name := []byte(c.name)
	if len(args) > 0 {
		version := string(args[0])
		if version != "2" && version != "3" {
			return fsm.Refuse("NOPROTO", "unsupported protocol version")
		}
		resp3 = version == "3"
		args = args[1:]
	}
	var token []byte
	for len(args) > 0 {
		switch option := strings.ToUpper(string(args[0])); {
		case option == "AUTH" && len(args) >= 3:
			token = args[2]
			args = args[3:]
		case option == "SETNAME" && len(args) >= 2:
			name = args[1]
			args = args[2:]
		default: // not quoted, for it may be a token out of place
			return fsm.Refuse(fsm.Generic, "Syntax error in HELLO option")
		}
	}
	refusal := checkName(name)
	if refusal == nil && token != nil {
		refusal = c.authenticate(token)
	}
	if refusal == nil && c.caller.Grant().Right == auth.None {
		refusal = fsm.Refuse(fsm.NoAuth, "HELLO must be called with the client already authenticated, or with AUTH default TOKEN")
	}
	if refusal != nil {
		return refusal
	}
	c.out.RESP3 = resp3
	c.name = string(name)
	out := c.out
	out.Map(7)
	texts(out, "server", "tidelog", "version", service.RedisVersion, "proto")
	if resp3 {
		out.Int(3)
	} else {
		out.Int(2)
	}
	out.Text("id")
	out.Int(c.id)
	texts(out, "mode", "standalone", "role", "master", "modules")
	out.Array(0)
	return nil
}

func texts(out *sink, words ...string) {
	for _, word := range words {
		out.Text(word)
	}
}
