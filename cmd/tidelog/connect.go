package main

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/transport/resp"
)

const (
	defaultClientPort = "7379"
	// Long enough to sit out several elections.
	defaultClientTimeout = 15 * time.Second
	connectionFlags      = "Connection"
)

// clientFlags are the flags of every command that talks to a cluster.
func clientFlags() []cli.Flag { return clientFlagsWith(defaultClientTimeout) }

// patientFlags are clientFlags for a request whose time grows with the data.
func patientFlags() []cli.Flag { return clientFlagsWith(0) }

func clientFlagsWith(timeout time.Duration) []cli.Flag {
	return []cli.Flag{
		&cli.BoolFlag{Name: "json", Usage: "print JSON, one object a line", DisableDefaultText: true},
		&cli.StringFlag{Name: "addr", Category: connectionFlags, Value: "127.0.0.1:" + defaultClientPort,
			Usage: "the `ADDR[,ADDR]` of some members"},
		&cli.StringFlag{Name: "token", Category: connectionFlags, Usage: "present this `TOKEN`"},
		&cli.DurationFlag{Name: "timeout", Category: connectionFlags, Value: timeout,
			Usage: "give up on a request after this `DURATION`; 0 waits for ever"},
		&cli.BoolFlag{Name: "tls", Category: connectionFlags, DisableDefaultText: true,
			Usage: "use TLS, trusting the system's certificate authorities"},
		&cli.StringFlag{Name: "tls-ca", Category: connectionFlags, TakesFile: true,
			Usage: "use TLS, trusting the certificate authority in `FILE`"},
		&cli.StringFlag{Name: "tls-cert", Category: connectionFlags, TakesFile: true, Usage: "present the certificate in `FILE`"},
		&cli.StringFlag{Name: "tls-key", Category: connectionFlags, TakesFile: true, Usage: "the `FILE` with the key of --tls-cert"},
	}
}

// connect returns a client of the cluster that clientFlags name, which the
// caller must close. It makes sure that some node answers: left to its retries,
// the client would take the whole timeout to report a mistyped address.
func connect(c *cli.Context) (*client.Client, error) {
	options, err := clientOptions(c)
	if err != nil {
		return nil, err
	}
	db, err := client.New(options)
	if err != nil {
		return nil, usageErrorf("%w", err)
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
	case errors.Is(err, client.ErrUnavailable) && strings.Contains(err.Error(), resp.ErrBadReply.Error()):
		hint = "Something else answers there. Give the server's --addr, not its --http-addr or --peer-addr."
	case errors.Is(err, client.ErrUnavailable) && strings.Contains(err.Error(), "connection lost") && !usesTLS(c):
		hint = "If the server uses TLS, add --tls-ca FILE. And give its --addr, not its --peer-addr."
	case errors.Is(err, client.ErrUnavailable) && !c.IsSet("addr"):
		hint = "Start a server with 'tidelog dev', or name one with --addr."
	default:
		return err
	}
	return fmt.Errorf("%w\n%s", err, hint)
}

func clientOptions(c *cli.Context) (client.Options, error) {
	options := client.Options{Token: c.String("token"), Timeout: c.Duration("timeout")}
	for addr := range strings.SplitSeq(c.String("addr"), ",") {
		if addr = strings.TrimSpace(addr); addr == "" {
			continue
		}
		if !strings.Contains(addr, ":") {
			addr = net.JoinHostPort(addr, defaultClientPort)
		}
		options.Addrs = append(options.Addrs, addr)
	}
	if len(options.Addrs) == 0 {
		return options, usageErrorf("--addr is empty")
	}
	var err error
	if usesTLS(c) {
		options.TLS, err = clientTLS(c.String("tls-ca"), c.String("tls-cert"), c.String("tls-key"))
	}
	return options, err
}

func usesTLS(c *cli.Context) bool {
	return c.Bool("tls") || c.String("tls-ca") != "" || c.String("tls-cert") != "" || c.String("tls-key") != ""
}

func clientTLS(caFile, certFile, keyFile string) (*tls.Config, error) {
	if (certFile == "") != (keyFile == "") {
		return nil, usageErrorf("--tls-cert and --tls-key go together")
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
