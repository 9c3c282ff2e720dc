package server

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/args"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/flags"
)

const (
	authorityName = "ca"
	authorityDays = 3650
)

func certsCommand() *cli.Command {
	return &cli.Command{
		Name:      "certs",
		Category:  flags.CategoryServer,
		Usage:     "Make a certificate authority and nodes' certificates",
		ArgsUsage: "NAME[=HOST,HOST...]...",
		Description: "Each NAME gets NAME.crt and NAME.key, valid for that name, the hosts or IP addresses\n" +
			"that clients will use, and loopback. An authority in the directory, ca.crt and ca.key,\n" +
			"is used again. No file is overwritten. Keep ca.key off the nodes.",
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "dir", Value: "certs", TakesFile: true, Usage: "write the files to `DIR`"},
			&cli.IntFlag{Name: "days", Value: 825, Usage: "make nodes' certificates last `N` days"},
		},
		Action: makeCertificates,
	}
}

var hostPattern = regexp.MustCompile(`^(\*\.)?[A-Za-z0-9][A-Za-z0-9._-]*$`)

func makeCertificates(c *cli.Context) error {
	dir := c.String("dir")
	days := c.Int("days")
	if c.NArg() == 0 {
		return args.UsageErrorf("missing the nodes' names")
	}
	if days < 1 || days > authorityDays {
		return args.UsageErrorf("--days must be from 1 to %d", authorityDays)
	}
	var nodes []*x509.Certificate
	names := []string{authorityName}
	for _, argument := range c.Args().Slice() {
		node, err := nodeTemplate(argument, days)
		if err != nil {
			return err
		}
		name := node.Subject.CommonName
		if slices.Contains(names, name) {
			return args.UsageErrorf("the name %s is taken", name)
		}
		for _, suffix := range []string{".crt", ".key"} {
			if _, err := os.Stat(filepath.Join(dir, name+suffix)); err == nil {
				return fmt.Errorf("%s exists; move it away to make a new one", filepath.Join(dir, name+suffix))
			}
		}
		nodes = append(nodes, node)
		names = append(names, name)
	}
	authority, err := loadOrCreateAuthority(c, dir)
	for _, node := range nodes {
		if err == nil {
			_, err = issueCertificate(c, filepath.Join(dir, node.Subject.CommonName), node, authority)
		}
	}
	return err
}

func certificateTemplate(name string, days int) *x509.Certificate {
	now := time.Now()
	// Backdated, for nodes whose clocks are behind.
	return &x509.Certificate{Subject: pkix.Name{CommonName: name}, NotBefore: now.Add(-24 * time.Hour), NotAfter: now.AddDate(0, 0, days)}
}

func nodeTemplate(argument string, days int) (*x509.Certificate, error) {
	name, hosts, _ := strings.Cut(argument, "=")
	if !hostPattern.MatchString(name) || name[0] == '*' {
		return nil, args.UsageErrorf("%q is not a node's name", name)
	}
	node := certificateTemplate(name, days)
	node.KeyUsage = x509.KeyUsageDigitalSignature
	node.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth}
	for _, host := range append(strings.Split(hosts, ","), name, "localhost", "127.0.0.1", "::1") {
		switch ip := net.ParseIP(host); {
		case ip != nil:
			node.IPAddresses = append(node.IPAddresses, ip)
		case hostPattern.MatchString(host):
			node.DNSNames = append(node.DNSNames, host)
		case host != "":
			return nil, args.UsageErrorf("%q is neither a host name nor an IP address", host)
		}
	}
	return node, nil
}

// loadOrCreateAuthority loads the directory's authority, or makes one if it has none.
func loadOrCreateAuthority(c *cli.Context, dir string) (*tls.Certificate, error) {
	base := filepath.Join(dir, authorityName)
	if _, err := os.Stat(base + ".crt"); !errors.Is(err, fs.ErrNotExist) {
		authority, err := tls.LoadX509KeyPair(base+".crt", base+".key")
		if err != nil {
			return nil, fmt.Errorf("the authority in %s: %w", dir, err)
		}
		return &authority, nil
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	authority := certificateTemplate("tidelog authority "+rand.Text()[:8], authorityDays)
	authority.IsCA = true
	authority.BasicConstraintsValid = true
	authority.MaxPathLenZero = true
	authority.KeyUsage = x509.KeyUsageCertSign
	return issueCertificate(c, base, authority, nil)
}

// issueCertificate writes a new key and its certificate, which without an issuer signs itself.
func issueCertificate(c *cli.Context, base string, subject *x509.Certificate, issuer *tls.Certificate) (*tls.Certificate, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	if issuer == nil {
		issuer = &tls.Certificate{Leaf: subject, PrivateKey: key}
	}
	certificateDER, certificateErr := x509.CreateCertificate(rand.Reader, subject, issuer.Leaf, key.Public(), issuer.PrivateKey)
	keyDER, keyErr := x509.MarshalPKCS8PrivateKey(key)
	if err := errors.Join(certificateErr, keyErr); err != nil {
		return nil, err
	}
	certificatePEM := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificateDER})
	keyPEM := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER})
	if err := writeSynced(base+".key", os.O_EXCL, 0o600, keyPEM); err != nil {
		return nil, err
	}
	if err := writeSynced(base+".crt", os.O_EXCL, 0o644, certificatePEM); err != nil {
		return nil, err
	}
	fmt.Fprintf(c.App.Writer, "%s.crt\n%[1]s.key\n", base)
	issued, err := tls.X509KeyPair(certificatePEM, keyPEM)
	return &issued, err
}
