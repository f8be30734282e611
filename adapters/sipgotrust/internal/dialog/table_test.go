package dialog_test

import (
	"strconv"
	"strings"
	"testing"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/dialog"
)

func TestRequestOfAnotherDialogFindsNothing(t *testing.T) {
	table := play("a got 200 INVITE 1")
	for name, headers := range map[string]string{
		"another Call-ID":     strings.Replace(outward, "Call-ID: x", "Call-ID: y", 1),
		"another From tag":    strings.Replace(outward, "tag=1", "tag=3", 1),
		"another fork":        strings.Replace(outward, "tag=2", "tag=3", 1),
		"no To tag":           strings.Replace(outward, ";tag=2", "", 1),
		"the other direction": inward,
	} {
		_, found := table.Find(start, request("BYE", headers))
		assert.False(t, found, name)
	}
}

const size = 10

// smallTable returns a table of that size, which has one call, on a.
func smallTable() *dialog.Table {
	table := dialog.NewSmallTable(size)
	table.Received(start, request("INVITE", ""), response([]string{"200", "INVITE", "1"}, outward), links["a"])
	return table
}

// flood gives a table the responses of many dialogs.
func flood(table *dialog.Table, count int, status, link string) {
	req, res := request("INVITE", ""), response([]string{status, "INVITE", "1"}, outward)
	for i := range count {
		*res.CallID() = sip.CallIDHeader(strconv.Itoa(i))
		table.Received(start, req, res, links[link])
	}
}

func TestEarlyAndClearDialogsCannotPushOutACall(t *testing.T) {
	table := smallTable()
	flood(table, 3*size, "180", "b")
	flood(table, 3*size, "200", "udp")
	assert.Equal(t, "a", flowFor(table, outward, 0))
	assert.Equal(t, 1, table.Live(start))
}

func TestCallThatIsPushedOutFreesItsConnection(t *testing.T) {
	const bound = 2 * size
	table := smallTable()
	flood(table, bound, "200", "b")
	assert.Less(t, table.Live(start), bound)
	assert.False(t, table.IsInUse(start, flow("a")))
	assert.True(t, table.IsInUse(start, flow("b")))
}

func TestConnectionIsNeededUntilItsLastCallEnds(t *testing.T) {
	table := play("a got 200 INVITE 1")
	flood(table, 1, "200", "a")
	table.Received(start, request("BYE", ""), response([]string{"200", "BYE", "2"}, outward), links["a"])
	assert.True(t, table.IsInUse(start, flow("a")))
	assert.Equal(t, 1, table.Live(start))
}

func TestEndedCallLeavesNoCountBehind(t *testing.T) {
	assert.Zero(t, play("a got 200 INVITE 1, a2 got 200 INVITE 2, a2 got 200 BYE 3").Remnants())
}

func TestRequestsThatBeginNoDialogCannotPushOutAnArrival(t *testing.T) {
	table := dialog.NewSmallTable(size)
	table.Arrived(start, request("INVITE", "|Call-ID: x"+vias(2)), links["a"])
	for _, req := range []*sip.Request{request("REGISTER", "|Call-ID: y"), request("INVITE", inward)} {
		for i := range 3 * size {
			table.Arrived(start, req, dialog.Link{Flow: flow(strconv.Itoa(i))})
		}
	}
	table.Sent(start, response([]string{"200", "INVITE", "1"}, inward+vias(2)+entries("Record-Route", 1)), links["a"])
	binding, _ := table.Find(start, request("BYE", outward))
	assert.True(t, binding.Bypass, "only the arrival shows that the Record-Route is ours")
}
