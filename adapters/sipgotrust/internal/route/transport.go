package route

import (
	"fmt"
	"slices"
	"strings"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
)

// names are the transports as sipgo spells them. It has no SCTP.
var names = [...]string{siptrust.UDP: "UDP", siptrust.TCP: "TCP", siptrust.TLS: "TLS", siptrust.WS: "WS", siptrust.WSS: "WSS"}

// Name returns a transport as sipgo spells it.
func Name(transport siptrust.Transport) string { return names[transport] }

// Named reads the name of a transport, in any case.
func Named(name string) (siptrust.Transport, error) {
	for transport, known := range names {
		if known != "" && strings.EqualFold(name, known) {
			return siptrust.Transport(transport), nil
		}
	}
	return 0, fmt.Errorf("%w: the transport %.20q is not UDP, TCP, TLS, WS or WSS: %w", siptrust.ErrConfig, name, sip.ErrTransportNotSuported)
}

// IsSecure reports TLS or WSS. The other transports are called clear.
func IsSecure(transport siptrust.Transport) bool {
	return transport == siptrust.TLS || transport == siptrust.WSS
}

// WantsTLS reports whether a request names sips:, TLS or WSS anywhere.
func WantsTLS(req *sip.Request) (bool, error) {
	uri, err := nextURI(req)
	if err != nil {
		return false, err
	}
	preference, err := preferenceOf(req, uri, false)
	return preference.secure, err
}

// A transportPreference is what a request asks of its transport.
type transportPreference struct {
	named     bool // the request names a transport, and only that one will do
	transport siptrust.Transport
	secure    bool
}

// preferenceOf reads the three places that can name a transport, in sipgo's order.
// The first that names one wins, but any of them can demand TLS.
//
// sipgo writes UDP where nothing was asked for: always in the Via, and by
// SetTransport in each clone. setUDPIsDefault says that this request may be a clone.
func preferenceOf(req *sip.Request, uri *sip.Uri, setUDPIsDefault bool) (transportPreference, error) {
	preference := transportPreference{secure: isSIPS(uri) || isSIPS(&req.Recipient)}
	if err := preference.add(req.MessageData.Transport(), setUDPIsDefault); err != nil {
		return preference, err
	}
	if err := preference.add(uriParam(uri, "transport"), false); err != nil {
		return preference, err
	}
	err := preference.add(req.Via().Transport, true)
	return preference, err
}

func (p *transportPreference) add(name string, ignoreUDP bool) error {
	if name == "" {
		return nil
	}
	transport, err := Named(name)
	if err != nil {
		return err
	}
	if IsSecure(transport) {
		p.secure = true
	}
	ignored := ignoreUDP && transport == siptrust.UDP
	if !p.named && !ignored {
		p.transport, p.named = transport, true
	}
	return nil
}

// keepSecure holds a request to the secure transport of its dialog.
func (p *transportPreference) keepSecure(dialog siptrust.Transport) {
	p.secure = true
	if !p.named || p.transport == siptrust.UDP {
		p.transport, p.named = dialog, true
	}
}

// among returns the transports that meet the preference. The Locator's list can
// rule out a clear transport that the request names, but not a secure one.
func (p transportPreference) among(allowed []siptrust.Transport) ([]siptrust.Transport, error) {
	switch {
	case p.secure:
		return p.secureAmong(allowed), nil
	case !p.named:
		return allowed, nil
	case !allows(allowed, p.transport):
		return nil, fmt.Errorf("%w: the request needs %v, which is not in Locator.Transports", siptrust.ErrNoSIPServer, p.transport)
	}
	return []siptrust.Transport{p.transport}, nil
}

func (p transportPreference) secureAmong(allowed []siptrust.Transport) []siptrust.Transport {
	if p.named {
		switch p.transport {
		case siptrust.WS, siptrust.WSS:
			return []siptrust.Transport{siptrust.WSS}
		case siptrust.TCP, siptrust.TLS:
			return []siptrust.Transport{siptrust.TLS}
		}
	}
	var secure []siptrust.Transport
	for _, transport := range allowed {
		if IsSecure(transport) {
			secure = append(secure, transport)
		}
	}
	if len(secure) == 0 {
		return []siptrust.Transport{siptrust.TLS}
	}
	return secure
}

// allows takes an empty list for one that rules nothing out.
func allows(allowed []siptrust.Transport, transport siptrust.Transport) bool {
	return len(allowed) == 0 || slices.Contains(allowed, transport)
}
