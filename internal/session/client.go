package session

import (
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"encoding/hex"
)

// KeepApart confines a client to the sessions of its own certificates. crypto/tls
// files a session under the server's name alone, so two configs that share a
// cache would resume as each other.
func KeepApart(config *tls.Config) {
	if shared := config.ClientSessionCache; shared != nil {
		if inner, ok := shared.(*ownSessions); ok {
			shared = inner.shared
		}
		config.ClientSessionCache = &ownSessions{shared, config, rand.Text()}
	}
}

type ownSessions struct {
	shared tls.ClientSessionCache
	config *tls.Config // read at each use, since the caller may still add certificates
	id     string      // stands for what GetClientCertificate will return
}

func (c *ownSessions) Get(server string) (*tls.ClientSessionState, bool) {
	return c.shared.Get(c.key(server))
}

func (c *ownSessions) Put(server string, session *tls.ClientSessionState) {
	c.shared.Put(c.key(server), session)
}

func (c *ownSessions) key(server string) string {
	if c.config.GetClientCertificate != nil {
		return server + " " + c.id
	}
	hash := sha256.New()
	for _, cert := range c.config.Certificates {
		for _, der := range cert.Certificate {
			hash.Write(der) // which says its own length
		}
	}
	return server + " " + hex.EncodeToString(hash.Sum(nil))
}
