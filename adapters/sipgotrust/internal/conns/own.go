package conns

import (
	"crypto/sha256"
	"crypto/tls"
	"time"
)

// own is our side of a handshake: the certificates, and what must change when they do.
type own struct {
	config *tls.Config       // a clone of the caller's; nil only before the first Update
	given  *tls.Config       // the caller's, which is compared and never read
	digest [sha256.Size]byte // of config.Certificates

	// generation counts the certificates that we have had as a client, from 1.
	generation uint64

	// tickets is there only for its session ticket keys, which crypto/tls rotates.
	tickets *tls.Config
}

// replacedBy returns our side after an Update. A nil config changes nothing.
func (o own) replacedBy(config *tls.Config) own {
	if config == nil {
		if o.config != nil {
			return o
		}
		config = new(tls.Config)
	}
	next := o
	next.config, next.given, next.digest = config.Clone(), config, digestOf(config.Certificates...)
	changed := o.config == nil || next.digest != o.digest

	// What a callback will return cannot be known. To dial again costs little, so a
	// client's callback always counts as a change.
	if changed || config.GetClientCertificate != nil || o.config.GetClientCertificate != nil {
		next.generation++
	}
	// To void every ticket costs much, so a server's callback counts only in a new config.
	if changed || config != o.given && (hasServerCallback(config) || hasServerCallback(o.config)) {
		next.tickets = &tls.Config{Time: config.Time, Rand: config.Rand}
	}
	return next
}

func hasServerCallback(config *tls.Config) bool {
	return config.GetCertificate != nil || config.GetConfigForClient != nil
}

func digestOf(certs ...tls.Certificate) (digest [sha256.Size]byte) {
	hash := sha256.New()
	for _, cert := range certs {
		for _, der := range cert.Certificate {
			hash.Write(der) // which says its own length
		}
	}
	hash.Sum(digest[:0])
	return digest
}

// serverBase returns the base for a server's config. Each config would draw ticket keys
// of its own, so that no phone could resume after an Update. This one uses o.tickets,
// unless the caller has set keys.
func (o own) serverBase() *tls.Config { return o.withTickets(o.config) }

func (o own) withTickets(config *tls.Config) *tls.Config {
	if hasTicketKeys(config) {
		return config
	}
	config = config.Clone()
	if config.WrapSession == nil && config.UnwrapSession == nil {
		config.WrapSession, config.UnwrapSession = o.tickets.EncryptTicket, o.tickets.DecryptTicket
	}
	if forClient := config.GetConfigForClient; forClient != nil {
		config.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			chosen, err := forClient(hello)
			if chosen == nil || err != nil {
				return nil, err
			}
			return o.withTickets(chosen), nil
		}
	}
	return config
}

// hasTicketKeys reports whether keys were set on a config. crypto/tls does not say. But
// once it has keys, it reads the clock only if they are its own, to rotate them.
func hasTicketKeys(config *tls.Config) bool {
	probe, readClock := config.Clone(), false
	_, _ = probe.DecryptTicket(nil, tls.ConnectionState{}) // it has no errors
	probe.Time = func() time.Time {
		readClock = true
		return time.Time{}
	}
	_, _ = probe.DecryptTicket(nil, tls.ConnectionState{})
	return !readClock
}

// A certificateID says which certificate a dial presents. Exactly one field is set.
type certificateID struct {
	chosen     [sha256.Size]byte // the digest of one that was chosen for the request
	generation uint64            // or the generation of the config's own
}

func (t *trust) certificateID(chosen *tls.Certificate) certificateID {
	if chosen != nil {
		return certificateID{chosen: digestOf(*chosen)}
	}
	return certificateID{generation: t.generation}
}

// clientConfig returns the config for one handshake, and the record of what it presents.
func (t *trust) clientConfig(domain string, chosen *tls.Certificate) (*tls.Config, *certificateOffer, error) {
	base := t.config
	if chosen != nil {
		base = base.Clone()
		base.Certificates, base.GetClientCertificate = []tls.Certificate{*chosen}, nil
	}
	config, err := t.policy.ClientConfig(domain, base)
	if err != nil {
		return nil, nil, err
	}
	// The callback goes on a clone, which still resumes the sessions of base's certificates.
	offer, config := &certificateOffer{chosen: chosen != nil}, config.Clone()
	config.GetClientCertificate = func(request *tls.CertificateRequestInfo) (*tls.Certificate, error) {
		if chosen != nil { // whatever CAs the server hints at
			return offer.send(chosen, "Config.ClientCertificate returned an empty one"), nil
		}
		return offer.choose(base, request)
	}
	if isWildcard(domain) {
		config.ServerName = "" // it is no host name, and Java ends a handshake that sends one
	}
	return config, offer, nil
}
