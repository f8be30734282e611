package failover_test

import "testing"

func TestWhenTheCallersCancelMayGo(t *testing.T) {
	scripts{
		{"at once to the first server, and nothing fails over after it", invite, sent("") + `
			cancel => allow-cancel 1
			cancel
			wait 5s => rest 1 silent
			got 1:503 => rest 1:503, deliver 1:503`},
		{"to a backup only once that has answered", invite, sent("") + `
			got 1:180 => deliver 1:180
			got 1:503 => rest 1:503, find-after 1 503
			found 2 => write 2
			written 2 => end 1
			cancel
			got 2:100 => deliver 2:100, allow-cancel 2`},
		{"or once no answer can come", invite, writingBackup + `
			written 2
			cancel
			cut 2 => rest 2 reset, end 2, finish reset, allow-cancel 2`},
		{"it ends the search for a backup", invite, seeking + `
			cancel => allow-cancel 1
			found 2 => end 2`},
		{"and a 503 that was held back then stands", invite, sent("") + `
			got 1:503 => rest 1:503, find-after 1 503
			cancel => deliver 1:503, allow-cancel 1`},
		{"it follows a backup that is being written", invite, writingBackup + `
			cancel
			written 2
			got 2:180 => deliver 2:180, allow-cancel 2`},
		{"unless that write fails", invite, sent("") + `
			got 1:503 => rest 1:503, find-after 1 503
			found 2 => write 2
			cancel
			unwritten 2 => end 2, rest 2 reset, deliver 1:503, allow-cancel 1`},
		{"or the caller leaves", invite, writingBackup + `
			cancel
			leave => end 1, finish left, allow-cancel 1
			written 2
			got 2:180 => send-cancel 2`},
		{"after the caller has ended its transaction", invite, sent("") + `
			leave => end 1, finish left
			cancel => allow-cancel 1`},
		{"a retry waits for an answer of its own", retry, sent("") + `
			cancel
			got 1:100 => deliver 1:100, allow-cancel 1`},
		{"before anything has left, only Leave stops a request", retry, `
			start => find
			cancel
			leave unaware => finish left
			found 1 => end 1`},
		{"a CANCEL that is waiting has no more to do once its INVITE is given up", retry, sent("") + `
			cancel
			leave unaware => finish left
			got 1:100 => send-cancel 1`},
	}.run(t)
}

// Each attempt at a CANCEL has its INVITE's branch, so one must end before the next begins.
func TestCancelThatIsSentAgain(t *testing.T) {
	scripts{
		{"after a cut", cancel, sent("pinned") + `
			cut 1 => end 1, find-after 1 reset
			ended 1 cancelled
			found 2 => write 2
			written 2
			got 2:200 => deliver 2:200, end 2, finish terminated`},
		{"after an unanswered ping", cancel, sent("pinned") + `
			unresponsive 1 => end 1, find-after 1 silent
			ended 1 cancelled
			not-found => finish silent`},
		{"but not to a peer that came to us", cancel, sent("pinned accepted") + `
			unresponsive 1`},
		{"nor a third time", cancel, sent("") + `
			unresponsive 1`},
	}.run(t)
}
