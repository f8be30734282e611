package failover_test

import (
	"strings"
	"testing"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/failover"
)

func TestOneServerThatAnswers(t *testing.T) {
	scripts{
		{"on a connection, nothing follows a final response", options, sent("") + `
			got 1:100 => deliver 1:100
			wait 1h
			got 1:200 => deliver 1:200, end 1, finish terminated
			got 1:200
			ended 1 terminated
			leave`},
		{"on UDP, the transaction stays to take copies", options, sent("udp") + `
			got 1:200 => deliver 1:200
			got 1:200
			wait 1h
			ended 1 terminated => end 1, finish terminated`},
		{"an INVITE passes on each further 2xx", invite, sent("") + `
			got 1:200 => deliver 1:200
			got 1:180
			got 1:200 fork => repeat 1:200
			cut 1
			wait 1h
			ended 1 terminated => end 1, finish terminated`},
		{"a refusal other than 503 stands", options, sent("") + `
			got 1:500 => deliver 1:500, end 1, finish terminated`},
		{"an ACK waits for nothing", ack, sent("") + `, end 1, finish ok
			wait 1h`},
		{"there is no server", options, `
			start => find
			not-found => finish no-target`},
	}.run(t)
}

func TestSilentServer(t *testing.T) {
	scripts{
		{"the backup is tried after a Timeout, even on a sound connection", options, sent("") + `
			wait 4999ms
			tick
			wait 1ms => rest 1 silent, find-after 1 silent
			wait 1h
			found 2 => write 2
			written 2 => end 1
			got 1:200
			wait 4999ms
			wait 1ms => rest 2 silent, find-after 2 silent`},
		{"the last server gets the transaction's full time", options, seeking + `
			not-found
			unresponsive 1
			wait 26s
			got 1:200 => deliver 1:200, end 1, finish terminated`},
		{"and is blamed once", options, seeking + `
			not-found
			ended 1 timeout => end 1, finish timeout`},
		{"an answer stands until something is sent to the backup", invite, seeking + `
			got 1:200 => deliver 1:200
			found 2 => end 2`},
		{"so does ringing, whatever the search finds", invite, seeking + `
			got 1:180 => deliver 1:180
			not-found
			got 1:200 => deliver 1:200`},
		{"an answer stands if the backup's write fails", invite, writingBackup + `
			got 1:200
			unwritten 2 => end 2, rest 2 reset, find-after 2 reset, deliver 1:200
			found 3 => end 3`},
		{"even after a flood of ringing", invite, writingBackup + strings.Repeat("\n got 1:180", 64) + `
			unresponsive 1
			got 1:200
			unwritten 2 => end 2, rest 2 reset, find-after 2 reset, ` + strings.Repeat("deliver 1:180, ", 64) + `deliver 1:200`},
		{"nor does the flood hide the transaction's end", invite, writingBackup + strings.Repeat("\n got 1:180", 64) + `
			ended 1 timeout
			unwritten 2 => end 2, rest 2 reset, find-after 2 reset, ` + strings.Repeat("deliver 1:180, ", 64) + `end 1, finish timeout`},
		{"a transaction that ends during the search waits for it", options, seeking + `
			ended 1 timeout
			not-found => end 1, finish timeout`},
		{"ringing that its transaction's end overtook keeps nobody waiting", invite, seeking + `
			ended 1 timeout
			got 1:180
			not-found => end 1, finish timeout`},
		{"a final response that the end overtook stands", invite, seeking + `
			ended 1 timeout
			got 1:486 => deliver 1:486, end 1, finish terminated`},
		{"sipgo's own timeout fails over", options, sent("udp") + `
			ended 1 timeout => rest 1 timeout, find-after 1 timeout`},
		{"but not after ringing", invite, sent("udp") + `
			got 1:180 => deliver 1:180
			ended 1 timeout => end 1, finish timeout`},
		{"nor does any other end", options, sent("udp") + `
			ended 1 terminated => end 1, finish terminated`},
		{"an unanswered ping fails over at once", options, sent("") + `
			unresponsive 1 => rest 1 silent, find-after 1 silent
			not-found
			wait 1h`},
		{"but not once the server has answered", invite, sent("") + `
			got 1:180 => deliver 1:180
			unresponsive 1`},
		{"a Flow's request has nowhere else to go", options, sent("pinned udp") + `
			wait 1h
			ended 1 timeout => end 1, finish timeout`},

		{"in a dialog, a sound connection is waited for", bye, sent("") + `
			wait 31s
			ended 1 timeout => end 1, finish timeout`},
		{"and an unresponsive one is left", bye, sent("pinned accepted") + `
			unresponsive 1 => find-after 1 silent
			found 2 => write 2
			written 2 => end 1`},
		{"in a dialog, a clear target is left after a Timeout", bye, sent("udp") + `
			wait 5s => rest 1 silent, find-after 1 silent`},
	}.run(t)
}

func TestUnavailableServer(t *testing.T) {
	scripts{
		{"the caller sees the backup's answer alone", options, sent("") + `
			got 1:503 => rest 1:503, find-after 1 503
			got 1:503
			cut 1
			wait 1h
			ended 1 terminated
			found 2 => write 2
			written 2 => end 1
			got 2:200 => deliver 2:200, end 2, finish terminated`},
		{"the last server's 503 stands", options, sent("") + `
			got 1:503 => rest 1:503, find-after 1 503
			not-found => deliver 1:503, end 1, finish terminated`},
		{"and is delivered once", invite, sent("udp") + `
			got 1:503 => rest 1:503, find-after 1 503
			not-found => deliver 1:503
			ended 1 terminated => end 1, finish terminated`},
		{"even if its transaction has ended", invite, sent("") + `
			got 1:503 => rest 1:503, find-after 1 503
			ended 1 terminated
			not-found => deliver 1:503, end 1, finish terminated`},
		{"a slow server's Retry-After counts", options, seeking + `
			got 1:503 => rest 1:503
			found 2 => write 2`},
		{"also when it is the last", options, seeking + `
			not-found
			got 1:503 => rest 1:503, deliver 1:503, end 1, finish terminated`},
		{"a server that answers 503 and closes is not excused", options, sent("reused") + `
			cut 1 answered
			got 1:503 => rest 1:503, find-after 1 503`},
		{"a pinned request's 503 stands", bye, sent("pinned") + `
			got 1:503 => deliver 1:503, end 1, finish terminated`},
	}.run(t)
}

func TestConnectionThatCloses(t *testing.T) {
	scripts{
		{"a new one's target rests", options, sent("") + `
			cut 1 => rest 1 reset, find-after 1 reset
			wait 1h
			not-found => end 1, finish no-target`},
		{"one idle connection is excused, and only one", options, sent("reused") + `
			cut 1 => find-again 1 reset
			found 2 reused => write 2
			written 2 => end 1
			cut 2 => rest 2 reset, find-after 2 reset`},
		{"the same for a write", options, `
			start => find
			found 1 reused => write 1
			unwritten 1 cut => end 1, find-again 1 reset
			found 2 reused => write 2
			unwritten 2 cut => end 2, rest 2 reset, find-after 2 reset
			found 3 => write 3
			written 3 => accept 3`},
		{"silence is not excused", options, sent("reused") + `
			wait 5s => rest 1 silent, find-after 1 silent
			cut 1
			found 2 reused => write 2
			written 2 => end 1
			cut 2 => find-again 2 reset`},
		{"a dialog goes on to its next hop", bye, sent("pinned reused") + `
			cut 1 => find-after 1 reset`},
		{"the last server's cut ends the request", options, seeking + `
			not-found
			cut 1 => end 1, finish reset`},
		{"after ringing, the server may come back", invite, sent("") + `
			got 1:180 => deliver 1:180
			cut 1
			wait 31s
			got 1:183 => deliver 1:183
			wait 31s
			wait 1s => end 1, finish reset`},
		{"a response may be on its way", options, sent("") + `
			cut 1 answered
			wait 31s
			got 1:200 => deliver 1:200, end 1, finish terminated`},
		{"the wait for it does not end a backup's write", options, seeking + `
			cut 1 answered
			found 2 => write 2
			wait 32s
			tick
			written 2 => end 1`},
		{"a clear transport's error fails over", options, sent("tcp") + `
			ended 1 transport => rest 1 transport, find-after 1 transport
			ended 1 terminated
			not-found => end 1, finish transport`},
	}.run(t)
}

func TestCutIsATransportError(t *testing.T) {
	p := newPlayer(invite)
	p.play(t, sent("")+"\n cut 1 answered")
	actions := p.wait(timerB)
	require.Len(t, actions, 2)
	assert.ErrorIs(t, actions[1].(failover.Finish).Err, sip.ErrTransactionTransport)
}

func TestNothingSecureLeavesInTheClear(t *testing.T) {
	scripts{
		{"a request that wants TLS", failover.Request{Method: sip.OPTIONS, Secure: true}, `
			start => find
			found 1 udp => end 1, find-after 1 other
			found 2 => write 2`},
		{"a request that has gone by TLS", options, seeking + `
			found 2 tcp => end 2, find-after 2 other`},
		{"a clear request may go on to TLS", options, sent("udp") + `
			wait 5s => rest 1 silent, find-after 1 silent
			found 2 => write 2`},
	}.run(t)
}

func TestCallerLeaves(t *testing.T) {
	scripts{
		{"during the search", invite, `
			start => find
			leave unaware => finish left
			found 1 => end 1`},
		{"during a search that finds nothing", invite, `
			start => find
			leave unaware => finish left
			not-found`},
		{"during a write that fails", options, `
			start => find
			found 1 => write 1
			leave unaware => finish left
			unwritten 1 => end 1`},
		{"a clear target's silence is noted", options, "wait 1s" + sent("udp") + `
			wait 2s
			leave => give-up 1 sent at 1s, end 1, finish left
			wait 1h`},
		{"but not twice", options, sent("udp") + `
			wait 5s => rest 1 silent, find-after 1 silent
			leave => end 1, finish left`},
		{"nor after an answer", invite, sent("udp") + `
			got 1:180 => deliver 1:180
			leave => end 1, finish left`},
		{"nor on a Flow", options, sent("udp pinned") + `
			leave => end 1, finish left`},
		{"a connection notes its own silence", options, sent("") + `
			leave => end 1, finish left`},
	}.run(t)
}

func TestEventsThatWaitForAWriteAreBounded(t *testing.T) {
	p := newPlayer(invite)
	p.play(t, writingBackup+strings.Repeat("\n got 1:180 \n got 1:200", 1000))
	assert.Less(t, len(p.step(parseEvent("unwritten 2"))), 100)
}
