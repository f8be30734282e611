package sipgotrust

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
)

// networks are the transports as sipgo spells them.
var networks = [...]string{siptrust.UDP: "UDP", siptrust.TCP: "TCP", siptrust.TLS: "TLS", siptrust.WS: "WS", siptrust.WSS: "WSS"}

func transportNamed(name string) (siptrust.Transport, error) {
	for t, network := range networks {
		if network != "" && strings.EqualFold(name, network) {
			return siptrust.Transport(t), nil
		}
	}
	return 0, fmt.Errorf("%w: the transport %.20q is not UDP, TCP, TLS, WS or WSS: %w", siptrust.ErrConfig, name, sip.ErrTransportNotSuported)
}

func isSecure(t siptrust.Transport) bool { return t == siptrust.TLS || t == siptrust.WSS }

// A hop is where a request is to go next, before DNS is asked.
type hop struct {
	uri        string // for the Locator
	domain     string
	transports []siptrust.Transport // empty for the Locator's default
}

// nextURI is the top Route's, or else the Request-URI. sipgo's Route method
// misses a value that lists several entries.
func nextURI(req *sip.Request) (*sip.Uri, error) {
	switch header := req.GetHeader("Route").(type) {
	case nil:
		return &req.Recipient, nil
	case *sip.RouteHeader:
		return &header.Address, nil
	default:
		entries, _, err := siptrust.DropOwnRoutes([]string{header.Value()})
		if err != nil {
			return nil, err
		}
		uri := new(sip.Uri)
		if _, err := sip.ParseAddressValue(append(entries, "")[0], uri, new(sip.HeaderParams)); err != nil {
			return nil, fmt.Errorf("%w: the top Route: %w", siptrust.ErrMalformedHeader, err)
		}
		return uri, nil
	}
}

func param(uri *sip.Uri, name string) string {
	for _, p := range uri.UriParams {
		if strings.EqualFold(p.K, name) {
			return p.V
		}
	}
	return ""
}

func isSIPS(uri *sip.Uri) bool { return strings.EqualFold(uri.Scheme, "sips") }

// wish is what a request asks of its transport.
type wish struct {
	transport siptrust.Transport
	named     bool // only that one will do
	secure    bool
}

// wishOf takes, as sipgo does, SetTransport before the URI before the Via. But
// sipgo writes UDP, in the Via and in each clone, where nothing was asked for.
func wishOf(req *sip.Request, uri *sip.Uri, defaultUDP bool) (w wish, err error) {
	w.secure = isSIPS(uri) || isSIPS(&req.Recipient)
	for i, name := range [...]string{req.MessageData.Transport(), param(uri, "transport"), req.Via().Transport} {
		if name == "" {
			continue
		}
		t, err := transportNamed(name)
		if err != nil {
			return w, err
		}
		w.secure = w.secure || isSecure(t)
		if !w.named && (t != siptrust.UDP || i == 1 || i == 0 && !defaultUDP) {
			w.transport, w.named = t, true
		}
	}
	return w, nil
}

// hopOf reads a request. dialog is the transport of its dialog, if that is secure.
func hopOf(req *sip.Request, allowed []siptrust.Transport, dialog *siptrust.Transport) (h hop, err error) {
	uri, err := nextURI(req)
	if err != nil {
		return h, err
	}
	// Clone and the dialog helpers set a destination that only repeats the URI.
	host, port, destination := uri.Host, uri.Port, req.MessageData.Destination()
	rest, repeats := strings.CutPrefix(destination, host+":")
	repeats = repeats && (rest == strconv.Itoa(port) || port == 0 && (rest == "5060" || rest == strconv.Itoa(sip.DefaultPort(req.Transport()))))

	w, err := wishOf(req, uri, repeats && !inDialog(req) || len(allowed) > 0 && !slices.Contains(allowed, siptrust.UDP))
	if err != nil {
		return h, err
	}
	if dialog != nil {
		if w.secure = true; !w.named || w.transport == siptrust.UDP {
			w.transport, w.named = *dialog, true
		}
	}
	if h.transports, err = w.among(allowed); err != nil {
		return h, err
	}
	// A tel: URI has no domain to verify, so it can go only in the clear, to a destination.
	if uri.Scheme != "" && !isSIPS(uri) && !strings.EqualFold(uri.Scheme, "sip") {
		if w.secure || destination == "" || repeats {
			return h, fmt.Errorf("%w: the next hop has the scheme %.20q, and so no domain; add a Route", siptrust.ErrInvalidURI, uri.Scheme)
		}
		host = destination
	}
	if h.domain, err = siptrust.Domain(host); err != nil {
		return h, err
	}

	switch h.uri = "sip:" + h.domain; {
	case destination != "" && !repeats:
		h.uri = "sip:" + strings.TrimSuffix(destination, ":0")
	case strings.Contains(h.domain, ":"):
		h.uri = "sip:[" + h.domain + "]"
		fallthrough
	default:
		if port != 0 {
			h.uri += ":" + strconv.Itoa(port)
		}
		if maddr := param(uri, "maddr"); maddr != "" {
			h.uri += ";maddr=" + maddr
		}
	}
	if param(uri, "transport") != "" && len(h.transports) == 1 { // which rules out NAPTR
		h.uri += ";transport=" + networks[h.transports[0]]
	}
	return h, nil
}

// among returns the transports that meet a wish. The Locator's list can rule out a
// clear transport that is named, but not a secure one.
func (w wish) among(allowed []siptrust.Transport) ([]siptrust.Transport, error) {
	switch {
	case w.named && (w.transport == siptrust.WSS || w.secure && w.transport == siptrust.WS):
		return []siptrust.Transport{siptrust.WSS}, nil
	case w.named && w.secure && w.transport != siptrust.UDP:
		return []siptrust.Transport{siptrust.TLS}, nil
	case w.secure:
		if secure := slices.DeleteFunc(slices.Clone(allowed), func(t siptrust.Transport) bool { return !isSecure(t) }); len(secure) > 0 {
			return secure, nil
		}
		return []siptrust.Transport{siptrust.TLS}, nil
	case !w.named:
		return allowed, nil
	case len(allowed) > 0 && !slices.Contains(allowed, w.transport):
		return nil, fmt.Errorf("%w: the request needs %v, which is not in Locator.Transports", siptrust.ErrNoSIPServer, w.transport)
	}
	return []siptrust.Transport{w.transport}, nil
}
