package failover

import (
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
)

// An ID numbers the attempts of one request, from 1. Zero is no attempt.
type ID int

// An Event is something that has happened to a request.
type Event interface{ isEvent() }

type (
	// Start is the first event.
	Start struct{}

	// Found answers a [Find] with an attempt that is ready to be written.
	Found struct {
		Attempt ID
		Target  siptrust.Target // its Addr is zero on a connection that the peer opened

		// Pinned says that a flow, a dialog or an INVITE chose the way, and not DNS.
		Pinned bool

		// Reused says that the connection was open before this request.
		Reused bool
	}

	// NotFound answers a [Find] when there is nothing left to try. Err says why each
	// attempt has failed, and is never nil.
	NotFound struct{ Err error }

	// Written answers a [Write]. Err is nil if the request has left. The other events
	// of that attempt must come after it.
	Written struct {
		Attempt ID
		Err     error
		Cut     bool // the attempt's TLS or WSS connection has closed
	}

	// Response is a response to an attempt.
	Response struct {
		Attempt  ID
		Response *sip.Response
	}

	// Cut says that an attempt's TLS or WSS connection has closed.
	Cut struct {
		Attempt ID
		Err     error

		// Answered says that a response came before the cut, though its event may be
		// yet to come.
		Answered bool
	}

	// Unresponsive says that an attempt's connection has left a ping unanswered.
	Unresponsive struct{ Attempt ID }

	// Ended says that sipgo's transaction for an attempt is over.
	Ended struct {
		Attempt ID
		Err     error
	}

	// Tick says that the time of a [SetTimer] has come. A spare one does no harm.
	Tick struct{}

	// Cancel says that the caller has a CANCEL for this INVITE.
	Cancel struct{}

	// Leave says that the caller wants no more of the request.
	Leave struct {
		Err error

		// Unaware says that the caller was never told that the request had left, and so
		// will not cancel it.
		Unaware bool
	}
)

// An Action is something for the loop to do.
type Action interface{ isAction() }

type (
	// Find asks for the next attempt. It is answered by [Found] or [NotFound], and there
	// is never a second Find before that.
	Find struct {
		After ID    // the attempt that was of no use, or zero
		Cause error // why it was not
		Again bool  // its target may be tried once more
	}

	// Write sends an attempt. It is answered by [Written].
	Write struct{ Attempt ID }

	// Accept tells the caller that the request has left. It comes at most once.
	Accept struct{ Attempt ID }

	// Deliver gives the caller a response.
	Deliver struct {
		Attempt  ID
		Response *sip.Response
	}

	// Repeat gives the caller a further 2xx to its INVITE: a copy, or another fork's.
	Repeat struct {
		Attempt  ID
		Response *sip.Response
	}

	// Finish ends the caller's transaction. It comes once, and no Deliver follows it.
	Finish struct{ Err error }

	// Rest says that an attempt's target has failed.
	Rest struct {
		Attempt     ID
		Cause       error
		Unavailable *sip.Response // its 503, if that is the cause
	}

	// NoteSilence says that the caller has left while an attempt on a clear transport had no
	// answer. There is no connection there that could notice the silence.
	NoteSilence struct {
		Attempt ID
		Sent    time.Time
	}

	// End ends sipgo's transaction for an attempt. It comes once for each.
	End struct{ Attempt ID }

	// AllowCancel answers [Cancel]: the caller's CANCEL may now go the way that this
	// attempt went.
	AllowCancel struct{ Attempt ID }

	// SendCancel cancels an INVITE that we gave up.
	SendCancel struct{ Attempt ID }

	// SendAck acknowledges a 2xx to an INVITE that we gave up.
	SendAck struct {
		Attempt  ID
		Response *sip.Response
		ThenBye  bool // and ends the call that it began
	}

	// SetTimer asks for a [Tick], in the place of any that was asked for before. The
	// zero time asks for none.
	SetTimer struct{ At time.Time }
)

func (Start) isEvent()        {}
func (Found) isEvent()        {}
func (NotFound) isEvent()     {}
func (Written) isEvent()      {}
func (Response) isEvent()     {}
func (Cut) isEvent()          {}
func (Unresponsive) isEvent() {}
func (Ended) isEvent()        {}
func (Tick) isEvent()         {}
func (Cancel) isEvent()       {}
func (Leave) isEvent()        {}

func (Find) isAction()        {}
func (Write) isAction()       {}
func (Accept) isAction()      {}
func (Deliver) isAction()     {}
func (Repeat) isAction()      {}
func (Finish) isAction()      {}
func (Rest) isAction()        {}
func (NoteSilence) isAction() {}
func (End) isAction()         {}
func (AllowCancel) isAction() {}
func (SendCancel) isAction()  {}
func (SendAck) isAction()     {}
func (SetTimer) isAction()    {}
