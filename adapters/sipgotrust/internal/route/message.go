package route

import (
	"fmt"
	"iter"
	"strings"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
)

// A Message is a SIP request or response.
type Message interface {
	sip.Message
	Headers() []sip.Header
}

// Values returns the values of each header of one name. sipgo's GetHeaders would
// allocate to lower the case of every name.
func Values(msg Message, name string) (values []string) {
	for _, header := range msg.Headers() {
		if strings.EqualFold(header.Name(), name) {
			values = append(values, header.Value())
		}
	}
	return values
}

// IsVia reports whether a header is a Via, under its full or its compact name.
func IsVia(header sip.Header) bool {
	return strings.EqualFold(header.Name(), "Via") || strings.EqualFold(header.Name(), "v")
}

// Vias counts a message's Via headers: one for its first sender, and one for each proxy.
func Vias(msg Message) (count int) {
	for _, header := range msg.Headers() {
		if IsVia(header) {
			count++
		}
	}
	return count
}

// Entries counts the entries of a message's Route or Record-Route headers. One
// header may list several.
func Entries(msg Message, name string) int {
	values := Values(msg, name)
	entries, _, err := siptrust.DropOwnRoutes(values)
	if err != nil {
		return len(values)
	}
	return len(entries)
}

// CallID returns a message's Call-ID, or "" if it has none.
func CallID(msg sip.Message) string {
	if header := msg.CallID(); header != nil {
		return string(*header)
	}
	return ""
}

// Tags returns the tags of From and To. Both are empty unless it has both headers.
func Tags(msg sip.Message) (from, to string) {
	if msg.From() == nil || msg.To() == nil {
		return "", ""
	}
	return msg.From().Params.GetOr("tag", ""), msg.To().Params.GetOr("tag", "")
}

// Branch returns the branch of a message's top Via, or "" if it has none.
func Branch(msg sip.Message) string {
	if via := msg.Via(); via != nil {
		return via.Params.GetOr("branch", "")
	}
	return ""
}

// Branches yields the branch of each Via, from the top.
func Branches(msg Message) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, header := range msg.Headers() {
			if via, isVia := header.(*sip.ViaHeader); isVia && !yield(via.Params.GetOr("branch", "")) {
				return
			}
		}
	}
}

// InDialog reports whether a request is within a dialog (RFC 3261, Section 12.2).
func InDialog(req *sip.Request) bool { return req.To() != nil && req.To().Params.Has("tag") }

// MakesDialog reports whether a method can begin a dialog.
func MakesDialog(method sip.RequestMethod) bool {
	return method == sip.INVITE || method == sip.SUBSCRIBE || method == sip.REFER
}

// BeginsDialog reports whether a request is one whose responses can make a new dialog.
func BeginsDialog(req *sip.Request) bool { return MakesDialog(req.Method) && !InDialog(req) }

// Echoes reports a response that names the same dialog and CSeq as a request (RFC 3261, Section 8.2.6.2).
func Echoes(res *sip.Response, req *sip.Request) bool {
	askedFrom, askedTo := Tags(req)
	from, to := Tags(res)
	hasSameTags := from == askedFrom && (to == askedTo || askedTo == "")
	hasSameCSeq := req.CSeq() != nil && res.CSeq() != nil && *req.CSeq() == *res.CSeq()
	return hasSameTags && hasSameCSeq && CallID(res) == CallID(req)
}

// IsChallenge reports a 401 or a 407.
func IsChallenge(res *sip.Response) bool {
	return res.StatusCode == sip.StatusUnauthorized || res.StatusCode == sip.StatusProxyAuthRequired
}

// nextURI returns the top Route's URI, or else the Request-URI.
func nextURI(req *sip.Request) (*sip.Uri, error) {
	switch header := req.GetHeader("Route").(type) {
	case nil:
		return &req.Recipient, nil
	case *sip.RouteHeader:
		return &header.Address, nil
	default: // sipgo's Route method misses a value that lists several entries
		return firstEntry(header.Value())
	}
}

func firstEntry(route string) (*sip.Uri, error) {
	entries, _, err := siptrust.DropOwnRoutes([]string{route})
	if err != nil {
		return nil, err
	}
	if len(entries) == 0 {
		return nil, fmt.Errorf("%w: the top Route is empty", siptrust.ErrMalformedHeader)
	}
	uri := new(sip.Uri)
	if _, err := sip.ParseAddressValue(entries[0], uri, new(sip.HeaderParams)); err != nil {
		return nil, fmt.Errorf("%w: the top Route: %w", siptrust.ErrMalformedHeader, err)
	}
	return uri, nil
}

func uriParam(uri *sip.Uri, name string) string {
	for _, param := range uri.UriParams {
		if strings.EqualFold(param.K, name) {
			return param.V
		}
	}
	return ""
}

func isSIPS(uri *sip.Uri) bool { return strings.EqualFold(uri.Scheme, "sips") }

// hasDomain is false for a scheme such as tel:. sipgo writes no scheme as sip:.
func hasDomain(uri *sip.Uri) bool {
	return uri.Scheme == "" || strings.EqualFold(uri.Scheme, "sip") || isSIPS(uri)
}
