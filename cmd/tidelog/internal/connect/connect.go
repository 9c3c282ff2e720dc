// Package connect turns the connection flags into a client of a cluster.
package connect

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/args"
	"github.com/tidelogdb/tidelog/transport/resp"
)

const (
	// DefaultPort is where a node serves clients, unless it is told otherwise.
	DefaultPort = "7379"
	// Long enough to sit out several elections.
	defaultTimeout = 15 * time.Second
	category       = "Connection"
)

// Flags are the flags of every command that talks to a cluster.
func Flags() []cli.Flag { return flagsWithTimeout(defaultTimeout) }

// FlagsWithoutTimeout are Flags for a request whose time grows with the data.
func FlagsWithoutTimeout() []cli.Flag { return flagsWithTimeout(0) }

func flagsWithTimeout(timeout time.Duration) []cli.Flag {
	return []cli.Flag{
		&cli.BoolFlag{Name: "json", Usage: "print JSON, one object a line", DisableDefaultText: true},
		&cli.StringFlag{Name: "addr", Category: category, Value: "127.0.0.1:" + DefaultPort,
			Usage: "the `ADDR[,ADDR]` of some members"},
		&cli.StringFlag{Name: "token", Category: category, Usage: "present this `TOKEN`"},
		&cli.DurationFlag{Name: "timeout", Category: category, Value: timeout,
			Usage: "give up on a request after this `DURATION`; 0 waits for ever"},
		&cli.BoolFlag{Name: "tls", Category: category, DisableDefaultText: true,
			Usage: "use TLS, trusting the system's certificate authorities"},
		&cli.StringFlag{Name: "tls-ca", Category: category, TakesFile: true,
			Usage: "use TLS, trusting the certificate authority in `FILE`"},
		&cli.StringFlag{Name: "tls-cert", Category: category, TakesFile: true, Usage: "present the certificate in `FILE`"},
		&cli.StringFlag{Name: "tls-key", Category: category, TakesFile: true, Usage: "the `FILE` with the key of --tls-cert"},
	}
}

// Open returns a client of the cluster that Flags name, which the
// caller must close. It makes sure that some node answers: left to its retries,
// the client would take the whole timeout to report a mistyped address.
func Open(c *cli.Context) (*client.Client, error) {
	options, err := Options(c)
	if err != nil {
		return nil, err
	}
	db, err := client.New(options)
	if err != nil {
		return nil, args.UsageErrorf("%w", err)
	}
	if err := db.Ping(c.Context); err != nil {
		return nil, errors.Join(withConnectionHint(c, err), db.Close())
	}
	return db, nil
}

func withConnectionHint(c *cli.Context, err error) error {
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	_, plaintext := errors.AsType[tls.RecordHeaderError](err)
	var hint string
	switch {
	case errors.Is(err, client.ErrNoAuth):
		hint = "Give a token with --token or TIDELOG_TOKEN."
	case untrusted:
		hint = "Name the cluster's certificate authority with --tls-ca, and use an address that the certificate lists."
	case plaintext:
		hint = "The server does not seem to use TLS: leave out the --tls options."
	case errors.Is(err, resp.ErrBadReply):
		hint = "Something else answers there. Give the server's --addr, not its --http-addr or --peer-addr."
	case errors.Is(err, io.ErrUnexpectedEOF) && !usesTLS(c):
		hint = "If the server uses TLS, add --tls-ca FILE. And give its --addr, not its --peer-addr."
	case errors.Is(err, client.ErrUnavailable) && !c.IsSet("addr"):
		hint = "Start a server with 'tidelog dev', or name one with --addr."
	default:
		return err
	}
	return fmt.Errorf("%w\n%s", err, hint)
}

// Options returns what Flags say.
func Options(c *cli.Context) (client.Options, error) {
	options := client.Options{Token: c.String("token"), Timeout: c.Duration("timeout")}
	for addr := range strings.SplitSeq(c.String("addr"), ",") {
		if addr = strings.TrimSpace(addr); addr == "" {
			continue
		}
		if !strings.Contains(addr, ":") {
			addr = net.JoinHostPort(addr, DefaultPort)
		}
		options.Addrs = append(options.Addrs, addr)
	}
	if len(options.Addrs) == 0 {
		return options, args.UsageErrorf("--addr is empty")
	}
	var err error
	if usesTLS(c) {
		options.TLS, err = TLSConfig(c.String("tls-ca"), c.String("tls-cert"), c.String("tls-key"))
	}
	return options, err
}

func usesTLS(c *cli.Context) bool {
	return c.Bool("tls") || c.String("tls-ca") != "" || c.String("tls-cert") != "" || c.String("tls-key") != ""
}

// TLSConfig loads the files that are named. Without caFile it trusts the system's authorities.
func TLSConfig(caFile, certFile, keyFile string) (*tls.Config, error) {
	if (certFile == "") != (keyFile == "") {
		return nil, args.UsageErrorf("--tls-cert and --tls-key go together")
	}
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if caFile != "" {
		pem, err := os.ReadFile(caFile)
		if err != nil {
			return nil, fmt.Errorf("--tls-ca: %w", err)
		}
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("--tls-ca: %s holds no PEM certificate", caFile)
		}
	}
	if certFile != "" {
		pair, err := tls.LoadX509KeyPair(certFile, keyFile)
		if err != nil {
			return nil, fmt.Errorf("--tls-cert and --tls-key: %w", err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return config, nil
}
