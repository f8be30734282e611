package route_test

import (
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

// servers reads a list such as "TLS a1, error, UDP a2", where "error" is a failed lookup.
func servers(list string) iter.Seq2[route.Server, error] {
	return func(yield func(route.Server, error) bool) {
		for i, text := range strings.Split(list, ", ") {
			var more bool
			if text == "error" {
				more = yield(nil, fmt.Errorf("lookup %d", i))
			} else {
				more = yield(server(text), nil)
			}
			if !more {
				return
			}
		}
	}
}

// order lists what a search chooses, as each choice fails in turn.
func order(search *route.Search, now time.Time, list string) string {
	var choices []string
	for range 20 { // so that a search that never ends fails the test
		choice, _ := search.Next(now, servers(list), true)
		if len(choice.Targets) == 0 {
			break
		}
		text := describe(choice.Targets)
		for _, probe := range choice.Probes {
			text += " (probe " + describe(probe) + ")"
		}
		choices = append(choices, text)
		search.Tried(choice.Targets...)
	}
	return strings.Join(choices, ", ")
}

func searchIn(history *route.History) *route.Search {
	return &route.Search{History: history, Connected: func(route.Server) bool { return false }}
}

func TestOrderOfTargets(t *testing.T) {
	for _, tt := range []struct {
		name       string
		servers    string
		transports transports

		// Each of these is one server.
		resting    string // it has just failed
		rested     string // it refused us a minute ago
		wasDead    string // it left a caller waiting a minute ago
		connected  string
		challenger string

		want string
	}{
		{name: "servers are never raced", servers: "TLS a1, TLS a2", want: "TLS a1, TLS a2"},
		{name: "a connection does not beat priority", servers: "TLS a1, TLS a2", connected: "TLS a2", want: "TLS a1, TLS a2"},
		{name: "families take turns", servers: "TLS q1 q2 q3 a1 a2", want: "TLS q1 a1 q2 a2 q3"},
		{name: "the resolver's first leads", servers: "WSS a1 q1 q2 q3", want: "WSS a1 q1 q2 q3"},
		{name: "clear addresses go one at a time", servers: "UDP q1 q2 a1, TCP a2", want: "UDP q1, UDP a1, UDP q2, TCP a2"},

		{name: "nothing clear follows TLS", servers: "TLS a1, TCP a1, WSS a2, UDP a1", want: "TLS a1, WSS a2"},
		{name: "not even if TLS rests", servers: "TLS a1, UDP a1", resting: "TLS a1", want: "TLS a1"},
		{name: "TLS may follow the clear", servers: "UDP a1, UDP a2, TLS a1, TCP a1", want: "UDP a1, UDP a2, TLS a1"},
		{name: "a failed lookup may have hidden TLS", servers: "error, UDP a1, TLS a2", want: "TLS a2"},
		{name: "also where TLS is listed", servers: "error, UDP a1", transports: transports{udp, tls}, want: ""},
		{name: "but not where it is ruled out", servers: "error, UDP a1", transports: transports{tcp, udp}, want: "UDP a1"},
		{name: "nor after a clear server", servers: "UDP a1, error, UDP a2", want: "UDP a1, UDP a2"},

		{name: "a resting server goes last", servers: "TLS a1, TLS a2", resting: "TLS a1", want: "TLS a2, TLS a1"},
		{name: "even if it is connected", servers: "TLS a1, TLS a2", resting: "TLS a1", connected: "TLS a1", want: "TLS a2, TLS a1"},
		{name: "so does a resting address", servers: "TLS q1 a1, TLS a2", resting: "TLS q1", want: "TLS a1, TLS a2, TLS q1"},
		{name: "resting servers keep their order", servers: "UDP a1 a2, UDP a3", resting: "UDP a3 a2 a1", want: "UDP a1, UDP a2, UDP a3"},

		{name: "a clear server is back after its rest", servers: "UDP a1, UDP a2", wasDead: "UDP a1", want: "UDP a1, UDP a2"},
		{name: "so is one that refused us", servers: "TLS a1, TLS a2", rested: "TLS a1", want: "TLS a1, TLS a2"},
		{name: "unless another is connected", servers: "TLS a1, TLS a2", rested: "TLS a1", connected: "TLS a2", want: "TLS a2 (probe TLS a1), TLS a1"},
		{name: "nobody waits for a dead path twice", servers: "TLS a1, TLS a2", wasDead: "TLS a1", want: "TLS a2 (probe TLS a1), TLS a1"},
		{name: "a refusal is tried before a dead path", servers: "TLS a1, TLS a2", wasDead: "TLS a1", rested: "TLS a2", want: "TLS a2, TLS a1"},
		{name: "a dead path is tried before a resting server", servers: "TLS a1, TLS a2", resting: "TLS a1", wasDead: "TLS a2", want: "TLS a2, TLS a1"},
		{name: "a probe that connects wins its place back", servers: "TLS a1, TLS a2", wasDead: "TLS a1", connected: "TLS a1", want: "TLS a1, TLS a2"},
		{name: "one good address makes a good server", servers: "TLS a1 q1, TLS a2", wasDead: "TLS q1", want: "TLS a1 q1, TLS a2"},
		{name: "a backup is not probed", servers: "TLS a1, TLS a2", wasDead: "TLS a2", want: "TLS a1, TLS a2"},

		{name: "a challenger goes first", servers: "UDP a1, UDP a2, UDP a3", challenger: "UDP a2", want: "UDP a2, UDP a1, UDP a3"},
		{name: "and is not raced", servers: "TLS a1 a2 a3", challenger: "TLS a2", want: "TLS a2, TLS a1 a3"},
		{name: "a challenger that is no target", servers: "TLS a1, TLS a2", challenger: "TLS a9", want: "TLS a1, TLS a2"},
		{name: "a challenger that rests has still just answered", servers: "TLS a1, TLS a2", challenger: "TLS a2", resting: "TLS a2", want: "TLS a2, TLS a1"},
		{name: "a challenger does not lead into the clear", servers: "TLS a1, UDP a1", challenger: "UDP a1", want: "TLS a1"},
		{name: "seeking a challenger loses no target", servers: "UDP a1, UDP a2, TLS a3", challenger: "UDP a9", want: "UDP a1, UDP a2, TLS a3"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			history := route.NewHistory()
			fail := func(text string, when time.Time, failure route.Failure) {
				if text == "" {
					return
				}
				for _, target := range server(text) {
					history.Failed(when, target, failure)
				}
			}
			fail(tt.resting, start, route.Failure{})
			fail(tt.rested, start.Add(-time.Minute), route.Failure{})
			fail(tt.wasDead, start.Add(-time.Minute), route.Failure{DeadPath: true})
			if tt.challenger != "" {
				history.Challenged("call", target(tt.challenger))
			}
			search := &route.Search{
				History:    history,
				Hop:        route.Hop{Transports: tt.transports},
				Challenger: history.TakeChallenger("call"),
				Connected:  func(s route.Server) bool { return describe(s) == tt.connected },
			}
			assert.Equal(t, tt.want, order(search, start, tt.servers))
		})
	}
}

func TestSearchNeverGoesBackToTheClear(t *testing.T) {
	search := searchIn(route.NewHistory())
	require.Equal(t, "TLS a1", order(search, start, "TLS a1"))
	assert.Empty(t, order(search, start, "UDP a1"), "DNS has changed since")
}

func TestSearchReportsTheFirstFailedLookupIfItChoosesNothing(t *testing.T) {
	search := searchIn(route.NewHistory())
	choice, err := search.Next(start, servers("error, TLS a1, error"), true)
	require.NoError(t, err)
	search.Tried(choice.Targets...)

	choice, err = search.Next(start, servers("error, TLS a1, error"), true)
	assert.Empty(t, choice.Targets)
	assert.EqualError(t, err, "lookup 0")
}

func TestSearchWalksNoFurtherThanItMust(t *testing.T) {
	walkedOn := false
	list := func(yield func(route.Server, error) bool) {
		if yield(server("TLS a1"), nil) {
			walkedOn = true
			yield(nil, errors.New("a slow lookup"))
		}
	}
	search := searchIn(route.NewHistory())
	_, err := search.Next(start, list, true)
	require.NoError(t, err)
	assert.False(t, walkedOn)

	search.History.Challenged("call", target("TLS a2"))
	search.Challenger = search.History.TakeChallenger("call")
	search.Tried(target("TLS a2"))
	_, err = search.Next(start, list, true)
	require.NoError(t, err)
	assert.False(t, walkedOn, "a challenger that has been tried is not sought")
}

func TestChoiceSaysWhetherItsServerIsDualStack(t *testing.T) {
	for _, list := range []string{"UDP a1 a2", "UDP a1 q1", "TLS q1 q2", "TLS q1 a1"} {
		want := slices.Contains([]string{"UDP a1 q1", "TLS q1 a1"}, list)
		for _, situation := range []string{"healthy", "was dead", "has challenged"} {
			search := searchIn(route.NewHistory())
			switch situation {
			case "was dead":
				for _, target := range server(list) {
					search.History.Failed(start.Add(-time.Minute), target, route.Failure{DeadPath: true})
				}
			case "has challenged":
				search.History.Challenged("call", target(list))
				search.Challenger = search.History.TakeChallenger("call")
			}
			choice, err := search.Next(start, servers(list), true)
			require.NoError(t, err)
			assert.Equal(t, want, choice.DualStack, "%s: %s", list, situation)
		}
	}
}
