package cluster

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/tidelogdb/tidelog/transport/resp"
)

// Conn is a plain RESP connection, which never retries.
type Conn struct {
	net.Conn
	replies *resp.ReplyReader
}

// Dial connects to an address, and presents no token.
func Dial(addr string, tlsConfig *tls.Config) (*Conn, error) {
	conn, err := net.DialTimeout("tcp", addr, Patience)
	if err != nil {
		return nil, err
	}
	if tlsConfig != nil {
		tlsConfig = tlsConfig.Clone()
		tlsConfig.ServerName, _, _ = net.SplitHostPort(addr)
		conn = tls.Client(conn, tlsConfig)
	}
	return &Conn{conn, resp.NewReplyReader(conn)}, nil
}

// TryDial connects to the node, with the cluster's token.
func (n *Node) TryDial() (*Conn, error) {
	conn, err := Dial(n.Addr, n.cluster.TLS)
	if err == nil && n.cluster.Token != "" {
		if _, err = conn.Try("AUTH", n.cluster.Token); err != nil {
			conn.Close()
		}
	}
	return conn, err
}

// Dial is TryDial for a connection that must open, and closes with the test.
func (n *Node) Dial() *Conn {
	n.t.Helper()
	conn, err := n.TryDial()
	Must(n.t, err)
	n.t.Cleanup(func() { conn.Close() })
	return conn
}

// Encode appends a command.
func Encode(buf []byte, args ...string) []byte {
	buf = resp.AppendArgCount(buf, len(args))
	for _, arg := range args {
		buf = resp.AppendArg(buf, arg)
	}
	return buf
}

// Send sends bytes, such as several encoded commands.
func (c *Conn) Send(data []byte) error {
	if err := c.SetWriteDeadline(time.Now().Add(Patience)); err != nil {
		return err
	}
	_, err := c.Write(data)
	return err
}

// Receive reads a reply, which may be an error reply.
func (c *Conn) Receive() (resp.Reply, error) {
	if err := c.SetReadDeadline(time.Now().Add(Patience)); err != nil {
		return resp.Reply{}, err
	}
	reply := c.replies.Reply()
	return reply, c.replies.Err()
}

// Try runs a command. An error reply is an error, with the same text.
func (c *Conn) Try(args ...string) (resp.Reply, error) {
	if err := c.Send(Encode(nil, args...)); err != nil {
		return resp.Reply{}, err
	}
	reply, err := c.Receive()
	if err == nil && reply.Kind == resp.ReplyError {
		err = errors.New(reply.Text)
	}
	return reply, err
}

// Show renders a reply on one line, to compare it: [[hello 1] nil -ERR oops].
func Show(reply resp.Reply) string {
	switch reply.Kind {
	case resp.ReplyNull:
		return "nil"
	case resp.ReplyInt:
		return strconv.FormatInt(reply.Int, 10)
	case resp.ReplyText:
		return reply.Text
	case resp.ReplyError:
		return "-" + reply.Text
	}
	items := make([]string, len(reply.Elements))
	for i, element := range reply.Elements {
		items[i] = Show(element)
	}
	if reply.Kind == resp.ReplyMap {
		return "{" + strings.Join(items, " ") + "}"
	}
	return "[" + strings.Join(items, " ") + "]"
}

func abbreviate(args []string) string { return fmt.Sprintf("%.200s", strings.Join(args, " ")) }
