package peer

import (
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"

	"github.com/tidelogdb/tidelog/raftnode"
)

var _ raftnode.KeyedNetwork = (*Network)(nil)

// keyOf names a certificate's public key, and so also any other certificate for that key.
func keyOf(certificate *x509.Certificate) string {
	sum := sha256.Sum256(certificate.RawSubjectPublicKeyInfo)
	return hex.EncodeToString(sum[:16])
}

// Key implements raftnode.KeyedNetwork.
func (n *Network) Key() string {
	if n.certificates == nil {
		return ""
	}
	return keyOf(n.certificates.Leaf())
}

// CheckKeys implements raftnode.KeyedNetwork.
func (n *Network) CheckKeys(check func(key string) error) { n.checkKey.Store(&check) }

func (n *Network) checkPeer(c *conn) error {
	if check := n.checkKey.Load(); check != nil && c.key() != "" {
		return (*check)(c.key())
	}
	return nil
}

func (c *conn) findKey() string {
	secure, ok := c.Conn.(*tls.Conn)
	if !ok {
		return ""
	}
	return keyOf(secure.ConnectionState().PeerCertificates[0]) // the handshake has required one
}
