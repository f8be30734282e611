package failover_test

import (
	"fmt"
	"testing"
)

// givenUp begins a script: attempt 1 was silent, and the caller hears attempt 2 ring.
var givenUp = writingBackup + `
	written 2
	got 2:180 => deliver 2:180`

func TestInviteThatWeGaveUp(t *testing.T) {
	scripts{
		{"is cancelled once, when it rings", invite, givenUp + `
			got 1:100 => send-cancel 1
			got 1:180
			got 1:487 => end 1
			got 1:487`},
		{"has each fork ended once, and each 2xx acknowledged", invite, givenUp + `
			got 1:200 a => ack-and-bye 1
			got 1:200 b => ack-and-bye 1
			got 1:200 a => ack 1
			got 1:180 c
			ended 1 terminated => end 1`},
		{"outlasts the caller's transaction", invite, givenUp + `
			got 2:486 => deliver 2:486
			ended 2 terminated => end 2, finish terminated
			cut 1
			unresponsive 1
			got 1:200 => ack-and-bye 1`},
		{"is waited for as long as SIP waits", invite, givenUp + `
			wait 31999ms
			wait 1ms => end 1
			got 1:200`},
		{"and as long again after a CANCEL or a fork", invite, givenUp + `
			wait 31s
			got 1:180 => send-cancel 1
			wait 31s
			got 1:200 => ack-and-bye 1
			wait 31s
			wait 1s => end 1`},
		{"does not delay the backup's Timeout", invite, writingBackup + `
			written 2
			wait 5s => rest 2 silent, find-after 2 silent
			found 3 => write 3
			wait 27s => end 1
			written 3
			got 2:200 => ack-and-bye 2`},
		{"answers while the backup is being written", invite, writingBackup + `
			got 1:200
			written 2 => ack-and-bye 1`},
		{"needs nothing if its transaction is over", invite, seeking + `
			ended 1 timeout
			found 2 => write 2
			written 2 => end 1`},
		{"is a re-INVITE, whose call must stay", reinvite, sent("pinned") + `
			unresponsive 1 => find-after 1 silent
			found 2 => write 2
			written 2
			got 1:200 => ack 1`},

		{"left while its caller was giving up", invite, `
			start => find
			found 1 => write 1
			leave unaware => finish left
			written 1
			got 1:200 => ack-and-bye 1`},
		{"rang for a caller who never knew", invite, sent("") + `
			got 1:180 => deliver 1:180
			leave unaware => send-cancel 1, finish left
			got 1:487 => end 1`},
		{"was answered for a caller who never knew", invite, sent("") + `
			got 1:200 => deliver 1:200
			leave unaware => finish left
			got 1:200 => ack-and-bye 1`},
	}.run(t)
}

func TestForksOfAnInviteThatWeGaveUpAreBounded(t *testing.T) {
	script := givenUp
	for fork := range 64 {
		script += fmt.Sprintf("\n got 1:200 %d => ack-and-bye 1", fork)
	}
	newPlayer(invite).play(t, script+`
		got 1:200 another
		got 1:200 0 => ack 1`)
}
