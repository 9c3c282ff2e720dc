package auth

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/transport/internal/testcerts"
)

func loaded(t *testing.T, own *testcerts.Pair, authorities ...*testcerts.Pair) *Certificates {
	t.Helper()
	var trusted []byte
	for _, authority := range authorities {
		trusted = append(trusted, authority.Certificate...)
	}
	c := new(Certificates)
	if err := c.Load(own.Certificate, own.Key, trusted); err != nil {
		t.Fatal(err)
	}
	return c
}

// handshake returns the errors of both ends of a handshake.
func handshake(t *testing.T, client, server *tls.Config) (clientErr, serverErr error) {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	near, dialErr := net.Dial("tcp", listener.Addr().String())
	far, acceptErr := listener.Accept()
	if err := errors.Join(dialErr, acceptErr); err != nil {
		t.Fatal(err)
	}
	defer near.Close()
	defer far.Close()
	served := make(chan error)
	go func() { served <- tls.Server(far, server).Handshake() }()
	clientErr = tls.Client(near, client).Handshake()
	return clientErr, <-served
}

func invalidCertificates(t *testing.T, authority *testcerts.Pair) map[string]*testcerts.Pair {
	only := func(usage x509.ExtKeyUsage) func(*x509.Certificate) {
		return func(c *x509.Certificate) { c.ExtKeyUsage = []x509.ExtKeyUsage{usage} }
	}
	node := testcerts.New(t, authority)
	signedByNode := testcerts.New(t, node)
	signedByNode.Certificate = append(signedByNode.Certificate, node.Certificate...)
	return map[string]*testcerts.Pair{
		"self-signed":      testcerts.New(t, nil),
		"foreign":          testcerts.New(t, testcerts.New(t, nil, testcerts.Authority)),
		"expired":          testcerts.New(t, authority, func(c *x509.Certificate) { c.NotAfter = time.Now().Add(-time.Minute) }),
		"for clients only": testcerts.New(t, authority, only(x509.ExtKeyUsageClientAuth)),
		"for servers only": testcerts.New(t, authority, only(x509.ExtKeyUsageServerAuth)),
		"signed by a node": signedByNode,
	}
}

func TestPeersRefuseAnUnfitCertificateAtEitherEnd(t *testing.T) {
	authority := testcerts.New(t, nil, testcerts.Authority)
	member := loaded(t, testcerts.New(t, authority), authority)
	for name, pair := range invalidCertificates(t, authority) {
		other := member.Peer()
		other.Certificates = loaded(t, pair).Peer().Certificates
		if _, err := handshake(t, other, member.Peer()); err == nil {
			t.Errorf("a caller got in with a certificate that is %s", name)
		}
		if err, _ := handshake(t, member.Peer(), other); err == nil {
			t.Errorf("a member trusted a certificate that is %s", name)
		}
	}
	bare := member.Peer()
	bare.Certificates = nil
	if _, err := handshake(t, bare, member.Peer()); err == nil {
		t.Error("a caller got in without a certificate")
	}
}

func TestPeersAcceptAChainUnderEitherOfTwoAuthorities(t *testing.T) {
	old := testcerts.New(t, nil, testcerts.Authority)
	next := testcerts.New(t, nil, testcerts.Authority)
	middle := testcerts.New(t, next, testcerts.Authority)
	chained := testcerts.New(t, middle, func(c *x509.Certificate) { c.DNSNames = nil })
	chained.Certificate = slices.Concat(chained.Certificate, middle.Certificate)
	a := loaded(t, testcerts.New(t, old), old, next)
	b := loaded(t, chained, old, next)
	if err := errors.Join(handshake(t, a.Peer(), b.Peer())); err != nil {
		t.Fatal(err)
	}
	if err := b.Load(chained.Certificate, chained.Key, next.Certificate); err != nil {
		t.Fatal(err)
	}
	if _, err := handshake(t, a.Peer(), b.Peer()); err == nil {
		t.Error("the retired authority still counts")
	}
}

func TestBadCertificatesAreRefusedAndTheOldOnesKept(t *testing.T) {
	authority := testcerts.New(t, nil, testcerts.Authority)
	own := testcerts.New(t, authority)
	c := loaded(t, own, authority)
	server := c.Server()
	refuse := func(want string, certificate, key, trusted []byte) {
		t.Helper()
		if err := c.Load(certificate, key, trusted); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	refuse("does not match", own.Certificate, authority.Key, nil)
	refuse("PEM", own.Key, own.Certificate, nil)
	refuse("holds no PEM certificate", own.Certificate, own.Key, []byte{})
	for _, pair := range invalidCertificates(t, authority) {
		refuse("peers would refuse", pair.Certificate, pair.Key, authority.Certificate)
	}
	client := &tls.Config{RootCAs: x509.NewCertPool(), ServerName: "localhost"}
	client.RootCAs.AppendCertsFromPEM(authority.Certificate)
	if err := errors.Join(handshake(t, client, server)); err != nil {
		t.Error(err)
	}
	client.MinVersion = tls.VersionTLS10
	client.MaxVersion = tls.VersionTLS11
	if _, err := handshake(t, client, server); err == nil {
		t.Error("TLS 1.1 is served")
	}
}
