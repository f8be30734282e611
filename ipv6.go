package siptrust

import (
	"crypto/x509"
	"errors"
	"fmt"
	"net/netip"
	"strconv"

	"github.com/siptrust/siptrust/internal/fault"
	"github.com/siptrust/siptrust/internal/sdp"
	"github.com/siptrust/siptrust/internal/syntax"
)

// An AddrType is an IP address family, under its name in SDP. The zero AddrType
// is none.
type AddrType uint8

// The address types.
const (
	IP4 AddrType = sdp.IP4
	IP6 AddrType = sdp.IP6
)

// String returns "IP4", "IP6" or "none".
func (t AddrType) String() string {
	switch t {
	case 0:
		return "none"
	case IP4:
		return "IP4"
	case IP6:
		return "IP6"
	}
	return fmt.Sprintf("AddrType(%d)", uint8(t))
}

// typeOf takes a mapped address for IPv4, as a dual-stack socket means it.
func typeOf(addr netip.Addr) AddrType {
	switch {
	case !addr.IsValid():
		return 0
	case addr.Unmap().Is4():
		return IP4
	}
	return IP6
}

// A Side is one of a proxy's own interfaces, as its peers reach it.
type Side struct {
	Addr        netip.Addr
	Port        uint16 // 0: none is written, so that SRV still applies
	Name        string // a name that resolves to this side; written instead of Addr
	Transport   Transport
	Certificate *x509.Certificate // what this side presents over TLS
}

// host returns the host that is written for s.
func (s Side) host() (syntax.Host, error) {
	if !s.Transport.valid() {
		return syntax.Host{}, fmt.Errorf("%v is not a transport", s.Transport)
	}
	h := syntax.HostOf(s.Addr)
	if s.Name != "" {
		var err error
		if h, err = syntax.ParseHost(syntax.TrimPadding(s.Name)); err != nil {
			return syntax.Host{}, fmt.Errorf("the Name %s is not a host alone (a port goes in Port): %w", fault.Quote(s.Name), err)
		}
	} else if !s.Addr.IsValid() {
		return syntax.Host{}, errors.New("it has neither an Addr nor a Name")
	}
	if !h.IsPlainName() && !syntax.IsUnicast(h.Addr) {
		return syntax.Host{}, fmt.Errorf("no peer can reach %s; give the address or the name that peers use", fault.Quote(h.Text))
	}
	return h, nil
}

// A TLSRouteStyle is a way to write a TLS side in Record-Route.
type TLSRouteStyle uint8

// The styles.
const (
	// TLSRouteSIPS writes <sips:host;lr>.
	TLSRouteSIPS TLSRouteStyle = iota

	// TLSRouteName writes <sip:name;lr>, for a name whose NAPTR or SRV records
	// lead to TLS (RFC 5658, Section 6.2). The side needs a Name and no Port,
	// since an address or a port would mean UDP.
	TLSRouteName

	// TLSRouteTransportParam writes <sip:host;transport=tls;lr>. RFC 5658 forbids
	// it, but many stacks understand nothing else.
	TLSRouteTransportParam
)

// A Relay is the passage of one request through a proxy.
type Relay struct {
	In, Out  Side // where the request arrived, and where it leaves
	TLSStyle TLSRouteStyle

	// Policy is what peers are expected to apply to the names in a Side's
	// Certificate. Only its options for names count, such as AllowWildcards.
	Policy Policy
}

// NeedsRecordRoute reports whether the proxy must stay in the dialog's path,
// because the two ends may be unable to reach each other: the sides differ in
// address family (RFC 6157, Section 3.1.1) or in transport (RFC 5658, Section
// 6.2), or the family of one is unknown since it has no Addr. It cannot see
// other reasons, such as a side on a private network.
func (r Relay) NeedsRecordRoute() bool {
	return !syntax.IsUnicast(r.In.Addr) || !syntax.IsUnicast(r.Out.Addr) ||
		typeOf(r.In.Addr) != typeOf(r.Out.Addr) || r.In.Transport != r.Out.Transport
}

// RecordRoute returns the Record-Route values to put above those that the
// request has, topmost first: the outbound side and then the inbound, or one
// value if both spell the same URI (RFC 6157, Section 3.1.1).
//
// The host of a TLS side must be an identity in its Certificate, since peers
// will authenticate it by that host (RFC 5922, Section 7.5). A TLS side without
// a Certificate must have a Name. Every error matches [ErrConfig].
func (r Relay) RecordRoute() ([]string, error) {
	if r.TLSStyle > TLSRouteTransportParam {
		return nil, fmt.Errorf("%w: Relay.TLSStyle is not a TLSRouteStyle", ErrConfig)
	}
	out, err := r.entry(r.Out)
	if err != nil {
		return nil, fmt.Errorf("%w: Relay.Out: %w", ErrConfig, err)
	}
	in, err := r.entry(r.In)
	if err != nil {
		return nil, fmt.Errorf("%w: Relay.In: %w", ErrConfig, err)
	}
	if in == out {
		return []string{out}, nil
	}
	return []string{out, in}, nil
}

func (r Relay) entry(side Side) (string, error) {
	h, err := side.host()
	if err != nil {
		return "", err
	}
	hostport := h.Text
	if h.Addr.Is6() {
		hostport = "[" + h.Text + "]" // RFC 6157's Figure 1 leaves these out, in error
	}
	if side.Port != 0 {
		hostport += ":" + strconv.Itoa(int(side.Port))
	}

	scheme, param := "sip:", ";transport="+transports[side.Transport].param
	switch {
	case side.Transport == UDP && r.In.Transport == r.Out.Transport:
		param = ""
	case side.Transport != TLS:
	case r.TLSStyle == TLSRouteSIPS:
		scheme, param = "sips:", ""
	case r.TLSStyle == TLSRouteName && (h.Addr.IsValid() || side.Port != 0):
		return "", errors.New("TLSRouteName needs a Name and no Port, or peers would use UDP (RFC 3263, Section 4.1)")
	case r.TLSStyle == TLSRouteName:
		param = ""
	}
	if side.Transport == TLS {
		if err := r.checkIdentity(side.Certificate, h); err != nil {
			return "", err
		}
	}
	return "<" + scheme + hostport + param + ";lr>", nil
}

func (r Relay) checkIdentity(cert *x509.Certificate, h syntax.Host) (err error) {
	if cert != nil {
		_, err = r.Policy.Match(cert, h.Text)
	} else if h.Addr.IsValid() {
		err = errors.New("a TLS side needs a Name, or a Certificate for its address")
	}
	return err
}
