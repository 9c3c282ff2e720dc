package auth

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"sync/atomic"
)

// Certificates is a node's certificate and the authority of its peers. A reload
// applies to the connections that are made after it.
type Certificates struct {
	current atomic.Pointer[certificates]
}

type certificates struct {
	own       tls.Certificate
	authority *x509.CertPool
}

// Load replaces the certificates with those in PEM, or keeps them after an error.
// Without an authority they serve clients, but no peers.
func (c *Certificates) Load(certificate, key, authority []byte) error {
	own, err := tls.X509KeyPair(certificate, key)
	if err != nil {
		return err
	}
	next := &certificates{own: own, authority: x509.NewCertPool()}
	if authority != nil {
		if !next.authority.AppendCertsFromPEM(authority) {
			return errors.New("the certificate authority's file holds no PEM certificate")
		}
		if err := next.verify(own.Certificate); err != nil {
			return fmt.Errorf("peers would refuse this node's certificate: %w", err)
		}
	}
	c.current.Store(next)
	return nil
}

// verify accepts any node that the authority vouches for, under whatever name:
// members' addresses change, and the greeting that follows checks the node's id.
// A node both dials and answers, so its certificate must be valid for both uses.
func (c *certificates) verify(chain [][]byte) error {
	options := x509.VerifyOptions{Roots: c.authority, Intermediates: x509.NewCertPool()}
	var leaf *x509.Certificate
	for _, der := range chain {
		certificate, err := x509.ParseCertificate(der)
		if err != nil {
			return err
		}
		if leaf == nil {
			leaf = certificate
		} else {
			options.Intermediates.AddCert(certificate)
		}
	}
	if leaf == nil {
		return errors.New("no certificate")
	}
	for _, usage := range []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth} {
		options.KeyUsages = []x509.ExtKeyUsage{usage}
		if _, err := leaf.Verify(options); err != nil {
			return err
		}
	}
	return nil
}

// Leaf returns this node's own certificate.
func (c *Certificates) Leaf() *x509.Certificate { return c.current.Load().own.Leaf }

// Server returns the configuration for clients' connections, RESP or HTTP.
func (c *Certificates) Server() *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS12,
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
			return &c.current.Load().own, nil
		},
	}
}

// Peer returns the configuration for either end of one connection between nodes.
func (c *Certificates) Peer() *tls.Config {
	current := c.current.Load()
	return &tls.Config{
		MinVersion:             tls.VersionTLS13,
		Certificates:           []tls.Certificate{current.own},
		ClientAuth:             tls.RequireAnyClientCert,
		InsecureSkipVerify:     true, // verify does it, without the host name
		VerifyPeerCertificate:  func(chain [][]byte, _ [][]*x509.Certificate) error { return current.verify(chain) },
		SessionTicketsDisabled: true, // a resumed session would skip verify
	}
}
