package route

import (
	"context"
	"iter"
	"net/netip"
	"slices"

	"github.com/siptrust/siptrust"
)

// A Server is one SRV target, or one host: a Target for each of its addresses. They
// share a port and a transport, and there is at least one.
type Server []siptrust.Target

// IsSecure reports whether the server is on TLS or WSS.
func (s Server) IsSecure() bool { return IsSecure(s[0].Transport) }

// Servers yields a hop's servers in the Locator's order, and each failed lookup in
// its place. Every Target has the given domain. Like [siptrust.Locator.Targets], it
// makes a lookup only when the caller asks for more.
func Servers(ctx context.Context, locator siptrust.Locator, hop Hop, domain string) iter.Seq2[Server, error] {
	return func(yield func(Server, error) bool) {
		// The Locator yields one address at a time, and does not say where a host's
		// addresses end. To ask for the next one could start a slow lookup. So we
		// watch the resolver's answers, which hold each host's addresses together.
		hosts := &hostRecorder{Resolver: locator.Resolver}
		locator.Resolver = hosts.inPlace()
		locator.Transports = hop.Transports

		var last Server
		for target, err := range locator.Targets(ctx, hop.URI) {
			target.Domain = domain
			switch {
			case err != nil:
				if !yield(nil, err) {
					return
				}
			case !slices.Contains(last, target):
				last = hosts.serverOf(target, locator.Family)
				if !yield(last, nil) {
					return
				}
			}
		}
	}
}

// maxAddresses bounds the addresses of one Server. A host with more is several.
const maxAddresses = 32

// A hostRecorder is a resolver that notes the addresses of each host.
type hostRecorder struct {
	siptrust.Resolver
	answers [][]netip.Addr
	used    int // how many there were when the last server was made
}

func (r *hostRecorder) LookupNetIP(ctx context.Context, network, host string) ([]netip.Addr, error) {
	addrs, err := r.Resolver.LookupNetIP(ctx, network, host)
	r.answers = append(r.answers, addrs)
	return addrs, err
}

// inPlace returns a resolver that has NAPTR just if the recorded one does.
func (r *hostRecorder) inPlace() siptrust.Resolver {
	if r.Resolver == nil {
		return nil // which the Locator reports
	}
	if naptr, ok := r.Resolver.(siptrust.NAPTRResolver); ok {
		return naptrRecorder{r, naptr}
	}
	return r
}

type naptrRecorder struct {
	*hostRecorder
	naptr siptrust.NAPTRResolver
}

func (r naptrRecorder) LookupNAPTR(ctx context.Context, name string) ([]siptrust.NAPTR, error) {
	return r.naptr.LookupNAPTR(ctx, name)
}

// serverOf returns the server whose first target this is.
func (r *hostRecorder) serverOf(first siptrust.Target, family siptrust.AddrType) Server {
	server := Server{first}
	for _, addr := range r.after(first.Addr.Addr()) {
		target := first
		target.Addr = netip.AddrPortFrom(addr.Unmap(), first.Addr.Port())
		if isUsable(target.Addr.Addr(), family) && !slices.Contains(server, target) && len(server) < maxAddresses {
			server = append(server, target)
		}
	}
	return server
}

// after returns the addresses that follow one, among those of its host.
func (r *hostRecorder) after(addr netip.Addr) (rest []netip.Addr) {
	// The Locator looks each host up once. With no new answer, this is one of the earlier hosts,
	// and if several have that address we cannot tell which.
	answers := r.answers
	if len(r.answers) > r.used {
		answers = r.answers[r.used:]
	}
	r.used = len(r.answers)
	hosts := 0
	for _, answer := range answers {
		if i := slices.IndexFunc(answer, func(a netip.Addr) bool { return a.Unmap() == addr }); i >= 0 {
			rest, hosts = answer[i+1:], hosts+1
		}
	}
	if hosts > 1 {
		return nil
	}
	return rest
}

// isUsable leaves out the addresses that the Locator does.
func isUsable(addr netip.Addr, family siptrust.AddrType) bool {
	inFamily := family == 0 || family == familyOf(addr)
	return inFamily && addr.IsValid() && !addr.IsUnspecified()
}

func familyOf(addr netip.Addr) siptrust.AddrType {
	if addr.Is4() {
		return siptrust.IP4
	}
	return siptrust.IP6
}

// isDualStack reports a server with addresses in both families.
func (s Server) isDualStack() bool {
	return slices.ContainsFunc(s, func(target siptrust.Target) bool {
		return target.Addr.Addr().Is4() != s[0].Addr.Addr().Is4()
	})
}

// interleave returns the targets with their families in turn (RFC 8305, Section 4).
func (s Server) interleave(lead siptrust.AddrType) Server {
	var leading, trailing, ordered Server
	for _, target := range s {
		if familyOf(target.Addr.Addr()) == lead {
			leading = append(leading, target)
		} else {
			trailing = append(trailing, target)
		}
	}
	for i := range max(len(leading), len(trailing)) {
		if i < len(leading) {
			ordered = append(ordered, leading[i])
		}
		if i < len(trailing) {
			ordered = append(ordered, trailing[i])
		}
	}
	return ordered
}
