package route_test

import (
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

const usualRest = 30 * time.Second

// rests reports whether a search that leaves out resting targets passes one over.
func rests(history *route.History, after time.Duration, target siptrust.Target) bool {
	list := func(yield func(route.Server, error) bool) { yield(route.Server{target}, nil) }
	choice, _ := searchIn(history).Next(start.Add(after), list, false)
	return len(choice.Targets) == 0
}

func unavailable(headers string) route.Failure {
	return route.Failure{Unavailable: message[*sip.Response]("SIP/2.0 503 Service Unavailable" + headers)}
}

func TestHowLongATargetRests(t *testing.T) {
	for _, tt := range []struct {
		name    string
		failure route.Failure
		want    time.Duration
	}{
		{"a refusal", route.Failure{}, usualRest},
		{"a dead path", route.Failure{DeadPath: true}, usualRest},
		{"a bare 503", unavailable(""), usualRest},
		{"Retry-After", unavailable("|Retry-After: 300"), 300 * time.Second},
		{"a short one", unavailable("|retry-after: 2"), 2 * time.Second},
		{"with a comment", unavailable("|Retry-After: 120 (in a meeting)"), 120 * time.Second},
		{"with a parameter", unavailable("|Retry-After: 120;duration=3600"), 120 * time.Second},
		{"over an hour", unavailable("|Retry-After: 3601"), time.Hour},
		{"too large for any integer", unavailable("|Retry-After: 99999999999999999999999"), time.Hour},
		{"negative", unavailable("|Retry-After: -5"), usualRest},
		{"a date, as in HTTP", unavailable("|Retry-After: Fri, 31 Dec 1999 23:59:59 GMT"), usualRest},
		{"only a comment", unavailable("|Retry-After: (soon)"), usualRest},
	} {
		t.Run(tt.name, func(t *testing.T) {
			history, failed := route.NewHistory(), target("TLS a1")
			history.Failed(start, failed, tt.failure)
			assert.True(t, rests(history, tt.want-1, failed))
			assert.False(t, rests(history, tt.want, failed))
		})
	}
}

func TestLaterFailureLengthensARestButNeverShortensIt(t *testing.T) {
	history, failed := route.NewHistory(), target("TLS a1")
	history.Failed(start, failed, unavailable("|Retry-After: 300"))
	history.Failed(start.Add(time.Second), failed, route.Failure{})
	assert.True(t, rests(history, 299*time.Second, failed))
	history.Failed(start.Add(299*time.Second), failed, route.Failure{})
	assert.True(t, rests(history, 320*time.Second, failed))
}

func TestOnlyADeadPathRestsForEveryDomain(t *testing.T) {
	forOther := target("TLS a1")
	forOther.Domain = "other.test"
	for _, deadPath := range []bool{false, true} {
		history := route.NewHistory()
		history.Failed(start, target("TLS a1"), route.Failure{DeadPath: deadPath})
		assert.Equal(t, deadPath, rests(history, 0, forOther))
		assert.False(t, rests(history, 0, target("UDP a1")), "another transport")
	}
}

func TestAnswerEndsARestUnlessTheTargetAskedForIt(t *testing.T) {
	for _, tt := range []struct {
		name    string
		failure route.Failure
		want    bool
	}{
		{"a refusal", route.Failure{}, false},
		{"a dead path", route.Failure{DeadPath: true}, false},
		{"a bare 503", unavailable(""), false},
		{"Retry-After", unavailable("|Retry-After: 300"), true},
	} {
		history, failed := route.NewHistory(), target("TLS a1")
		history.Failed(start, failed, tt.failure)
		history.Answered(start.Add(time.Second), failed)
		assert.Equal(t, tt.want, rests(history, 2*time.Second, failed), tt.name)
	}
}

func TestAnswerAfterRetryAfterClearsTheRecord(t *testing.T) {
	history, later := route.NewHistory(), start.Add(time.Minute)
	history.Failed(start, target("TLS a1"), unavailable("|Retry-After: 5"))
	history.Answered(later, target("TLS a1"))
	search := searchIn(history)
	search.Connected = func(s route.Server) bool { return describe(s) == "TLS a2" }
	assert.Equal(t, "TLS a1, TLS a2", order(search, later, "TLS a1, TLS a2"))
}

func TestFailureIsNewsOnceInARest(t *testing.T) {
	history := route.NewHistory()
	for _, step := range []struct {
		after          time.Duration
		deadPath, want bool
	}{
		{0, false, true},
		{time.Second, true, false},
		{usualRest - 1, false, false},
		{usualRest, true, true},
		{usualRest + 1, false, false},
	} {
		isNews := history.Failed(start.Add(step.after), target("TLS a1"), route.Failure{DeadPath: step.deadPath})
		assert.Equal(t, step.want, isNews, step.after)
	}
}

func TestSilenceAddsUpOverCallers(t *testing.T) {
	history, silent := route.NewHistory(), target("UDP a1")
	gaveUp := func(sent, now time.Duration) float64 {
		return history.GaveUp(start.Add(now*time.Second), start.Add(sent*time.Second), silent).Seconds()
	}
	assert.EqualValues(t, 2, gaveUp(0, 2))
	assert.EqualValues(t, 3, gaveUp(1, 3), "callers who wait together count once")
	assert.EqualValues(t, 5, gaveUp(10, 12), "the time between callers does not count")
	assert.EqualValues(t, 1, gaveUp(50, 51), "an old silence is forgotten")
	history.Answered(start.Add(52*time.Second), silent)
	assert.EqualValues(t, 1, gaveUp(53, 54), "an answer ends it")
}

func TestFamilyThatAnsweredLeads(t *testing.T) {
	type answer struct {
		from string
		ago  time.Duration
	}
	for _, tt := range []struct {
		name    string
		answers []answer
		want    string
	}{
		{"none has", nil, "TLS q1 a1"},
		{"this server's", []answer{{"a1", 10*time.Minute - 1}}, "TLS a1 q1"},
		{"too long ago", []answer{{"a1", 10 * time.Minute}}, "TLS q1 a1"},
		{"another server's", []answer{{"a9", time.Minute}}, "TLS a1 q1"},
		{"this server's beats another's", []answer{{"a1", time.Minute}, {"q9", 0}}, "TLS a1 q1"},
		{"the later of its own", []answer{{"a1", time.Minute}, {"q1", time.Second}, {"a9", 0}}, "TLS q1 a1"},
	} {
		history := route.NewHistory()
		for _, answer := range tt.answers {
			history.Reached(start.Add(-answer.ago), address(answer.from))
		}
		assert.Equal(t, tt.want, order(searchIn(history), start, "TLS q1 a1"), tt.name)
	}
}

func TestChallengerServesOneRequestOfOneCall(t *testing.T) {
	history := route.NewHistory()
	history.Challenged("call", target("TLS a1"))
	assert.Zero(t, history.TakeChallenger("another"))
	assert.Equal(t, target("TLS a1").Addr, history.TakeChallenger("call").Addr)
	assert.Zero(t, history.TakeChallenger("call"))
}
