package server

import (
	"errors"
	"fmt"
	"log/slog"
	"os"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/args"
	"github.com/tidelogdb/tidelog/transport/auth"
)

func securityFlags() []cli.Flag {
	const category = "Security"
	return []cli.Flag{
		&cli.StringFlag{Name: "auth-file", Category: category, TakesFile: true,
			Usage: "require one of the tokens in `FILE`; see 'tidelog token'"},
		&cli.StringFlag{Name: "token", Category: category, Usage: "the admin `TOKEN` that --join presents"},
		&cli.StringFlag{Name: "tls-cert", Category: category, TakesFile: true,
			Usage: "serve TLS with the certificate in `FILE`; see 'tidelog certs'"},
		&cli.StringFlag{Name: "tls-key", Category: category, TakesFile: true, Usage: "the `FILE` with the key of --tls-cert"},
		&cli.StringFlag{Name: "tls-ca", Category: category, TakesFile: true,
			Usage: "use mutual TLS between nodes, under the authority in `FILE`"},
		&cli.BoolFlag{Name: "insecure", Category: category, DisableDefaultText: true,
			Usage: "listen beyond loopback without tokens or peer TLS"},
	}
}

// secrets are the tokens and certificates, which are nil if not configured, and
// the files that they come from.
type secrets struct {
	authFile, certFile, keyFile, caFile string

	tokens       *auth.Tokens
	certificates *auth.Certificates
}

func loadSecrets(c *cli.Context) (*secrets, error) {
	s := &secrets{
		authFile: c.String("auth-file"),
		certFile: c.String("tls-cert"),
		keyFile:  c.String("tls-key"),
		caFile:   c.String("tls-ca"),
	}
	if (s.certFile == "") != (s.keyFile == "") || s.caFile != "" && s.certFile == "" {
		return nil, args.UsageErrorf("--tls-cert and --tls-key go together, and --tls-ca needs both")
	}
	if s.authFile != "" {
		s.tokens = new(auth.Tokens)
	}
	if s.certFile != "" {
		s.certificates = new(auth.Certificates)
	}
	return s, errors.Join(s.loadTokens(), s.loadCertificates())
}

func (s *secrets) peerCertificates() *auth.Certificates {
	if s.caFile == "" {
		return nil
	}
	return s.certificates
}

func (s *secrets) loadTokens() error {
	if s.tokens == nil {
		return nil
	}
	file, err := os.ReadFile(s.authFile)
	if err != nil {
		return fmt.Errorf("--auth-file: %w", err)
	}
	if err := s.tokens.Load(file); err != nil {
		return fmt.Errorf("--auth-file %s: %w", s.authFile, err)
	}
	return nil
}

func (s *secrets) loadCertificates() (err error) {
	if s.certificates == nil {
		return nil
	}
	var contents [3][]byte
	for i, path := range []string{s.certFile, s.keyFile, s.caFile} {
		if path != "" && err == nil {
			contents[i], err = os.ReadFile(path)
		}
	}
	if err == nil {
		err = s.certificates.Load(contents[0], contents[1], contents[2])
	}
	if err != nil {
		return fmt.Errorf("TLS with %s: %w", s.certFile, err)
	}
	return nil
}

// reload loads tokens and certificates independently: a bad certificate must not hold up a revocation.
func (s *secrets) reload(log *slog.Logger) {
	report := func(what string, err error) {
		if err != nil {
			log.Error("could not reload the "+what+", and kept those in use", "error", err)
		} else {
			log.Info("reloaded the " + what)
		}
	}
	if s.certificates != nil {
		report("certificates", s.loadCertificates())
	}
	if s.tokens != nil {
		report("tokens", s.loadTokens())
	}
}
