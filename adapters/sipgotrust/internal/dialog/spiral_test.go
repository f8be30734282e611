package dialog_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/dialog"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

// A pass is one passage of an INVITE through us, as a proxy that record-routes.
type pass struct {
	in, out      string // the links
	vias, routes int    // the Via and Record-Route entries that it came with
}

// proxy takes an INVITE through the passes, and each response back through them.
func proxy(passes []pass, statuses ...string) *dialog.Table {
	table := dialog.NewTable(func(route.Flow) bool { return true })
	for _, p := range passes {
		table.Arrived(start, request("INVITE", "|Call-ID: x"+vias(p.vias)+entries("Record-Route", p.routes)), links[p.in])
	}
	for _, status := range statuses {
		words := []string{status, "INVITE", "1"}
		recorded := entries("Record-Route", passes[len(passes)-1].routes+1)
		if status == "180" { // which may leave them out
			recorded = ""
		}
		for i := len(passes) - 1; i >= 0; i-- {
			p := passes[i]
			forwarded := request("INVITE", entries("Record-Route", p.routes+1))
			table.Received(start, forwarded, response(words, outward+vias(p.vias+1)+recorded), links[p.out])
			if route.IsSecure(links[p.in].Transport) { // sipgo shows us no other response that we send
				table.Sent(start, response(words, outward+vias(p.vias)+recorded), links[p.in])
			}
		}
	}
	return table
}

// flowFor returns the connection of a request that has some Route entries left.
func flowFor(table *dialog.Table, direction string, routes int) string {
	binding, _ := table.Find(start, request("BYE", direction+entries("Route", routes)))
	return binding.Flow.ID
}

func TestProxyKeepsAConnectionForEachDirection(t *testing.T) {
	table := proxy([]pass{{in: "phone", out: "a", vias: 1}}, "180", "200", "200")
	for routes := range 2 {
		assert.Equal(t, "a", flowFor(table, outward, routes))
		assert.Equal(t, "phone", flowFor(table, inward, routes))
	}
}

func TestSpiralFollowsItsRoute(t *testing.T) {
	// The call goes from a phone through us to an application server, and through us again to a.
	for name, server := range map[string]string{"a server on TLS": "b", "a server in the clear": "udp"} {
		t.Run(name, func(t *testing.T) {
			table := proxy([]pass{{in: "phone", out: server, vias: 1}, {in: server, out: "a", vias: 3, routes: 2}}, "180", "200", "200")
			for direction, farEnd := range map[string]string{outward: "a", inward: "phone"} {
				assert.Equal(t, links[server].Flow.ID, flowFor(table, direction, 2))
				assert.Equal(t, farEnd, flowFor(table, direction, 0))
				assert.Empty(t, flowFor(table, direction, 1), "a Route that fits no pass")
			}
			assert.True(t, table.IsInUse(start, flow("a")))
			assert.Equal(t, server == "b", table.IsInUse(start, flow("b")))
		})
	}
}

func TestSpiralThatNobodyRecordRoutedGoesToItsFarEnd(t *testing.T) {
	table := play("a got 200 INVITE 1 4")
	table.Sent(start, response([]string{"200", "INVITE", "1"}, outward+vias(3)), links["b"])
	table.Received(start, request("INVITE", ""), response([]string{"200", "INVITE", "1"}, outward+vias(2)), links["b"])
	table.Sent(start, response([]string{"200", "INVITE", "1"}, outward+vias(1)), links["phone"])
	assert.Equal(t, "a", flowFor(table, outward, 0))
	assert.Equal(t, "phone", flowFor(table, inward, 0))
}

func TestSpiralDoesNotMove(t *testing.T) {
	table := play("a got 200 INVITE 1 3, b got 200 INVITE 1 1, a2 got 200 INVITE 2 3")
	assert.Equal(t, "a", flowFor(table, outward, 0))
}

func TestPassesOfASpiralAreBounded(t *testing.T) {
	const eight = "a got 200 INVITE 1 20, a got 200 INVITE 1 19, a got 200 INVITE 1 18, a got 200 INVITE 1 17, " +
		"a got 200 INVITE 1 16, a got 200 INVITE 1 15, a got 200 INVITE 1 14, a2 got 200 INVITE 1 13, "
	table := play(eight + "b got 200 INVITE 1 12")
	assert.True(t, table.IsInUse(start, flow("a2")))
	assert.False(t, table.IsInUse(start, flow("b")))
}

// A plain sipgo client has forwarded the second pass, so we never see the response arrive there.
func TestSpiralWhoseLastPassLeftByAnotherClient(t *testing.T) {
	table := dialog.NewTable(func(route.Flow) bool { return true })
	ok, recorded := []string{"200", "INVITE", "1"}, entries("Record-Route", 3)
	table.Sent(start, response(ok, outward+vias(3)+recorded), links["b"])
	table.Received(start, request("INVITE", entries("Record-Route", 1)), response(ok, outward+vias(2)+recorded), links["b"])
	assert.Equal(t, "b", flowFor(table, outward, 2))
	assert.Empty(t, flowFor(table, outward, 0), "its last pass must not go back to b")
}

func TestCallToOurselvesThroughAProxyKeepsBothConnections(t *testing.T) {
	table := play("a sent 200 INVITE 1 2")
	table.Received(start, request("INVITE", ""), response([]string{"200", "INVITE", "1"}, inward+vias(1)), links["a2"])
	assert.Equal(t, "a", flowFor(table, outward, 0))
	assert.Equal(t, "a2", flowFor(table, inward, 0))
}

// We never see the response leave for that caller.
func TestSpiralOfACallerInTheClear(t *testing.T) {
	table := proxy([]pass{{in: "udp", out: "b", vias: 1}, {in: "b", out: "a", vias: 3, routes: 2}}, "200")
	assert.Equal(t, "b", flowFor(table, inward, 2))
	assert.Empty(t, flowFor(table, inward, 0), "its last pass must not go back to b")
}

func TestResponseToAnotherRequestShowsNoSpiral(t *testing.T) {
	table := dialog.NewTable(func(route.Flow) bool { return true })
	table.Sent(start, response([]string{"200", "INVITE", "9"}, outward+vias(5)), links["b"])
	table.Received(start, request("INVITE", ""), response([]string{"200", "INVITE", "1"}, outward+vias(1)), links["a"])
	assert.Equal(t, "a", flowFor(table, outward, 1), "a spiral would have no pass with that Route")
}

// A stranger can have us forward an INVITE of its own with a call's identifiers, and answer that itself.
func TestResponseToAStrangersInviteShowsNoSpiral(t *testing.T) {
	viasOf := func(branches ...string) string {
		return "|Via: SIP/2.0/TLS v.test;branch=" + strings.Join(branches, "|Via: SIP/2.0/TLS v.test;branch=")
	}
	table := dialog.NewTable(allOpen)
	receive := func(link, status, headers string) {
		table.Received(start, request("INVITE", ""), response([]string{status, "INVITE", "1"}, outward+headers), links[link])
	}
	receive("a", "200", viasOf("ours", "edge", "caller"))
	receive("phone", "180", viasOf("ours-again", "stranger"))
	receive("phone", "200", viasOf("ours-again", "stranger"))
	assert.Equal(t, "a", flowFor(table, outward, 0))
	assert.False(t, table.IsInUse(start, flow("phone")))
}

func TestStrangerChangesNoRouteOfASpiral(t *testing.T) {
	table := proxy([]pass{{in: "phone", out: "b", vias: 1}, {in: "b", out: "a", vias: 3, routes: 2}}, "200")
	table.Received(start, request("INVITE", ""), response([]string{"200", "INVITE", "1"}, outward+vias(4)+entries("Record-Route", 1)), links["phone2"])
	assert.Equal(t, "a", flowFor(table, outward, 0))
}
