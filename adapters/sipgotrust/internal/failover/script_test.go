package failover_test

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/failover"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// This file runs the tables' scripts. Each line of a script is an event, "=>", and all
// the actions that it must cause. A number is an attempt, and "1:200" is its response.
// "wait 5s" moves the clock, and ticks if the machine has asked for a tick by then.

const timeout, timerB = 5 * time.Second, 32 * time.Second

var start = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

var (
	errNoTarget = errors.New("no target")
	errReset    = errors.New("reset")
	errLeft     = errors.New("left")
)

// causes are the errors that a script can name. The first that matches is the name of an error.
var causes = []struct {
	name string
	err  error
}{
	{"no-target", errNoTarget},
	{"reset", errReset},
	{"left", errLeft},
	{"silent", failover.ErrSilent},
	{"503", failover.ErrUnavailable},
	{"timeout", sip.ErrTransactionTimeout},
	{"transport", sip.ErrTransactionTransport},
	{"terminated", sip.ErrTransactionTerminated},
	{"cancelled", sip.ErrTransactionCanceled},
	{"ok", nil},
}

func nameOf(err error) string {
	for _, cause := range causes {
		if errors.Is(err, cause.err) {
			return cause.name
		}
	}
	return "other"
}

func causeNamed(name string) error {
	for _, cause := range causes {
		if cause.name == name {
			return cause.err
		}
	}
	panic("unknown cause: " + name)
}

func response(status int, toTag string) *sip.Response {
	res := sip.NewResponse(status, "")
	to := &sip.ToHeader{Params: sip.NewParams()}
	to.Params.Add("tag", toTag)
	res.AppendHeader(new(sip.FromHeader))
	res.AppendHeader(to)
	return res
}

// someAddress is only data: nothing here has a socket.
var someAddress = netip.MustParseAddrPort("192.0.2.1:5061")

// foundOf reads the options of a Found. With none, it is a new TLS connection that we dialled.
func foundOf(id failover.ID, options []string) failover.Found {
	found := failover.Found{
		Attempt: id,
		Target:  siptrust.Target{Addr: someAddress, Transport: siptrust.TLS},
		Pinned:  slices.Contains(options, "pinned"),
		Reused:  slices.Contains(options, "reused"),
	}
	if slices.Contains(options, "udp") {
		found.Target.Transport = siptrust.UDP
	}
	if slices.Contains(options, "tcp") {
		found.Target.Transport = siptrust.TCP
	}
	if slices.Contains(options, "accepted") {
		found.Target.Addr = netip.AddrPort{}
	}
	return found
}

func parseEvent(text string) failover.Event {
	switch text {
	case "start":
		return failover.Start{}
	case "not-found":
		return failover.NotFound{Err: errNoTarget}
	case "tick":
		return failover.Tick{}
	case "cancel":
		return failover.Cancel{}
	case "leave", "leave unaware":
		return failover.Leave{Err: errLeft, Unaware: text != "leave"}
	}
	words := strings.Fields(text)
	number, status, _ := strings.Cut(words[1], ":")
	id, options := failover.ID(testpki.Must(strconv.Atoi(number))), words[2:]
	switch words[0] {
	case "found":
		return foundOf(id, options)
	case "written":
		return failover.Written{Attempt: id}
	case "unwritten":
		return failover.Written{Attempt: id, Err: errReset, Cut: slices.Contains(options, "cut")}
	case "got": // any further word is the To tag
		return failover.Response{Attempt: id, Response: response(testpki.Must(strconv.Atoi(status)), strings.Join(options, ""))}
	case "cut":
		return failover.Cut{Attempt: id, Err: errReset, Answered: slices.Contains(options, "answered")}
	case "unresponsive":
		return failover.Unresponsive{Attempt: id}
	case "ended":
		return failover.Ended{Attempt: id, Err: causeNamed(options[0])}
	}
	panic("unknown event: " + text)
}

func describe(action failover.Action) string {
	switch a := action.(type) {
	case failover.Find:
		if a.After == 0 {
			return "find"
		}
		if a.Again {
			return fmt.Sprintf("find-again %d %s", a.After, nameOf(a.Cause))
		}
		return fmt.Sprintf("find-after %d %s", a.After, nameOf(a.Cause))
	case failover.Write:
		return fmt.Sprint("write ", a.Attempt)
	case failover.Accept:
		return fmt.Sprint("accept ", a.Attempt)
	case failover.Deliver:
		return fmt.Sprintf("deliver %d:%d", a.Attempt, a.Response.StatusCode)
	case failover.Repeat:
		return fmt.Sprintf("repeat %d:%d", a.Attempt, a.Response.StatusCode)
	case failover.Finish:
		return "finish " + nameOf(a.Err)
	case failover.Rest:
		if a.Unavailable != nil {
			return fmt.Sprintf("rest %d:%d", a.Attempt, a.Unavailable.StatusCode)
		}
		return fmt.Sprintf("rest %d %s", a.Attempt, nameOf(a.Cause))
	case failover.NoteSilence:
		return fmt.Sprintf("give-up %d sent at %v", a.Attempt, a.Sent.Sub(start))
	case failover.End:
		return fmt.Sprint("end ", a.Attempt)
	case failover.AllowCancel:
		return fmt.Sprint("allow-cancel ", a.Attempt)
	case failover.SendCancel:
		return fmt.Sprint("send-cancel ", a.Attempt)
	case failover.SendAck:
		if a.ThenBye {
			return fmt.Sprint("ack-and-bye ", a.Attempt)
		}
		return fmt.Sprint("ack ", a.Attempt)
	}
	return fmt.Sprintf("%#v", action)
}

// A player is a machine with its clock and its timer.
type player struct {
	machine    failover.Machine
	now, timer time.Time
}

func newPlayer(request failover.Request) *player {
	request.Timeout, request.Transaction = timeout, timerB
	return &player{machine: failover.Machine{Request: request}, now: start}
}

// step returns the actions, less those that set the timer.
func (p *player) step(event failover.Event) (actions []failover.Action) {
	for _, action := range p.machine.Step(p.now, event) {
		if set, ok := action.(failover.SetTimer); ok {
			p.timer = set.At
		} else {
			actions = append(actions, action)
		}
	}
	return actions
}

func (p *player) wait(length time.Duration) []failover.Action {
	p.now = p.now.Add(length)
	if p.timer.IsZero() || p.timer.After(p.now) {
		return nil
	}
	p.timer = time.Time{}
	return p.step(failover.Tick{})
}

func (p *player) play(t *testing.T, script string) {
	t.Helper()
	for line := range strings.Lines(script) {
		event, want, _ := strings.Cut(line, "=>")
		event = strings.TrimSpace(event)
		var actions []failover.Action
		if length, ok := strings.CutPrefix(event, "wait "); ok {
			actions = p.wait(testpki.Must(time.ParseDuration(length)))
		} else if event != "" {
			actions = p.step(parseEvent(event))
		}
		var got []string
		for _, action := range actions {
			got = append(got, describe(action))
		}
		require.Equal(t, strings.TrimSpace(want), strings.Join(got, ", "), "after %q", event)
	}
}

type scripts []struct {
	name    string
	request failover.Request
	script  string
}

func (s scripts) run(t *testing.T) {
	for _, tt := range s {
		t.Run(tt.name, func(t *testing.T) { newPlayer(tt.request).play(t, tt.script) })
	}
}

// The requests of the tables.
var (
	options  = failover.Request{Method: sip.OPTIONS}
	invite   = failover.Request{Method: sip.INVITE}
	retry    = failover.Request{Method: sip.INVITE, Retry: true}
	cancel   = failover.Request{Method: sip.CANCEL}
	ack      = failover.Request{Method: sip.ACK, InDialog: true}
	bye      = failover.Request{Method: sip.BYE, InDialog: true}
	reinvite = failover.Request{Method: sip.INVITE, InDialog: true}
)

// sent begins a script: the first attempt, with these options, has left.
func sent(options string) string {
	return `
		start => find
		found 1 ` + options + ` => write 1
		written 1 => accept 1`
}

// seeking begins a script: the first server is silent, and a backup is being sought.
var seeking = sent("") + `
	wait 5s => rest 1 silent, find-after 1 silent`

// writingBackup goes on from there: the backup has been found.
var writingBackup = seeking + `
	found 2 => write 2`
