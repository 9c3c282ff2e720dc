// Package testcerts makes certificates for tests.
package testcerts

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"testing"
	"time"
)

// Pair is a certificate and its key, in PEM.
type Pair struct {
	Certificate, Key []byte

	template *x509.Certificate
	key      ed25519.PrivateKey
}

// Authority is an edit for New that makes a certificate authority.
func Authority(c *x509.Certificate) {
	c.IsCA = true
	c.BasicConstraintsValid = true
	c.KeyUsage = x509.KeyUsageCertSign
}

// New returns a node's certificate for localhost, after any edits. Without an
// issuer it signs itself.
func New(t testing.TB, issuer *Pair, edits ...func(*x509.Certificate)) *Pair {
	t.Helper()
	public, key, err := ed25519.GenerateKey(nil)
	p := &Pair{key: key, template: &x509.Certificate{
		Subject:     pkix.Name{CommonName: rand.Text()},
		DNSNames:    []string{"localhost"},
		NotBefore:   time.Now().Add(-time.Hour),
		NotAfter:    time.Now().Add(time.Hour),
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}}
	for _, edit := range edits {
		edit(p.template)
	}
	if issuer == nil {
		issuer = p
	}
	certificateDER, certificateErr := x509.CreateCertificate(rand.Reader, p.template, issuer.template, public, issuer.key)
	keyDER, keyErr := x509.MarshalPKCS8PrivateKey(key)
	if err := errors.Join(err, certificateErr, keyErr); err != nil {
		t.Fatal(err)
	}
	p.Certificate = pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificateDER})
	p.Key = pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER})
	return p
}
