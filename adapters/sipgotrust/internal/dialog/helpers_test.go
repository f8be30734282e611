package dialog_test

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/dialog"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// message parses a start line and headers, which "|" parts.
func message[T sip.Message](text string) T {
	wire := strings.ReplaceAll(text, "|", "\r\n") + "\r\nContent-Length: 0\r\n\r\n"
	return testpki.Must(sip.ParseMessage([]byte(wire))).(T)
}

func peer(domains ...string) (p siptrust.Peer) {
	for _, domain := range domains {
		p.Identities = append(p.Identities, siptrust.Identity{Domain: domain})
	}
	return p
}

func flow(id string) route.Flow { return route.Flow{ID: id} }

// start is when each test begins.
var start = time.Date(2027, 1, 1, 0, 0, 0, 0, time.UTC)

// links are the connections of the tests, by id. Both a and a2 have proved a.test.
var links = map[string]dialog.Link{
	"a":      {Flow: flow("a"), Transport: siptrust.TLS, Peer: peer("a.test")},
	"a2":     {Flow: flow("a2"), Transport: siptrust.WSS, Peer: peer("other.test", "a.test")},
	"b":      {Flow: flow("b"), Transport: siptrust.TLS, Peer: peer("b.test")},
	"phone":  {Flow: flow("phone"), Transport: siptrust.WSS},
	"phone2": {Flow: flow("phone2"), Transport: siptrust.WSS},
	"ws":     {Flow: flow("ws"), Transport: siptrust.WS},
	"udp":    {Transport: siptrust.UDP},
}

// The two directions of the tests' one call.
const (
	outward = "|Call-ID: x|From: <sip:us.test>;tag=1|To: <sip:a.test>;tag=2"
	inward  = "|Call-ID: x|From: <sip:a.test>;tag=2|To: <sip:us.test>;tag=1"
)

func vias(count int) string { return strings.Repeat("|Via: SIP/2.0/TLS v.test;branch=z9", count) }

func entries(header string, count int) string {
	return strings.Repeat("|"+header+": <sip:proxy.test;lr>", count)
}

// response reads a status, a method and a CSeq number, such as "200 INVITE 1".
func response(words []string, headers string) *sip.Response {
	return message[*sip.Response](fmt.Sprintf("SIP/2.0 %s X|CSeq: %s %s%s", words[0], words[2], words[1], headers))
}

func request(method, headers string) *sip.Request {
	return message[*sip.Request](method + " sip:a.test SIP/2.0" + headers)
}

// play gives a new table some steps, which commas part:
//
//	a got 200 INVITE 1     we receive that response, to CSeq 1, on the link a
//	a sent 200 INVITE 1    we send it there
//	a closes
//
// A last number counts the response's Vias, if it has more than one.
func play(steps string) *dialog.Table {
	var closed []route.Flow
	table := dialog.NewTable(func(flow route.Flow) bool { return !flow.IsZero() && !slices.Contains(closed, flow) })
	for step := range strings.SplitSeq(strings.TrimSuffix(steps, ", "), ", ") {
		words := strings.Fields(step)
		link, via := links[words[0]], vias(1)
		if len(words) > 5 {
			via = vias(testpki.Must(strconv.Atoi(words[5])))
		}
		switch words[1] {
		case "closes":
			closed = append(closed, link.Flow)
		case "got":
			table.Received(start, request(words[3], ""), response(words[2:], outward+via), link)
		case "sent":
			table.Sent(start, response(words[2:], inward+via), link)
		default:
			panic("unknown step: " + step)
		}
	}
	return table
}
