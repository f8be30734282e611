package route

import (
	"cmp"
	"iter"
	"slices"
	"time"

	"github.com/siptrust/siptrust"
)

// A Search goes through the targets of one request, in the order to try them. It is
// not safe for concurrent use.
type Search struct {
	History *History
	Hop     Hop

	// Challenger is tried first, if it is among the targets. It may be zero.
	Challenger siptrust.Target

	// Connected reports whether a TLS or WSS server has a connection that the request
	// could take at once.
	Connected func(Server) bool

	tried     []siptrust.Target
	sawSecure bool // so no clear target may follow
}

// A Choice is what to try next.
type Choice struct {
	// Targets are addresses of one server. On TLS and WSS they are to be raced. On a
	// clear transport there is one. With none, the search is over.
	Targets Server

	// DualStack says that the server has both families, so that an answer shows
	// which of them works.
	DualStack bool

	// Probes are servers that were passed over, and whose rest has ended. They are
	// to be dialled in the background.
	Probes []Server
}

// Tried keeps targets from being chosen again.
func (s *Search) Tried(targets ...siptrust.Target) { s.tried = append(s.tried, targets...) }

// Next chooses among the hop's servers, which it walks no further than it must.
// Resting targets come after all others, and only if withResting is set.
//
// If it chooses nothing, the error is the first lookup's that failed, or nil.
func (s *Search) Next(now time.Time, servers iter.Seq2[Server, error], withResting bool) (Choice, error) {
	sawSecure := s.sawSecure
	choice, err := s.choose(now, servers, withResting)
	// A secure server that comes after a clear choice must not rule out the clear ones between.
	if len(choice.Targets) > 0 && !choice.Targets.IsSecure() {
		s.sawSecure = sawSecure
	}
	return choice, err
}

func (s *Search) choose(now time.Time, servers iter.Seq2[Server, error], withResting bool) (Choice, error) {
	var (
		lookupErr   error
		best        *candidate // that has been found so far
		firstRested *candidate // it keeps its place unless a later server is connected
		lastResort  *candidate
		probes      []Server
	)
	seekChallenger := s.Challenger.Addr.IsValid() && !slices.ContainsFunc(s.tried, s.isChallenger)
	for server, err := range s.allowed(servers) {
		if err != nil {
			lookupErr = cmp.Or(lookupErr, err)
			continue
		}
		c := s.candidateOf(now, server)
		if c == nil {
			continue
		}
		if i := slices.IndexFunc(c.Targets, s.isChallenger); i >= 0 { // even if it rests, since it has just answered
			return Choice{Targets: c.Targets[i : i+1], DualStack: c.DualStack}, nil
		}
		switch {
		case best != nil:
		case c.condition == resting:
			lastResort = cmp.Or(lastResort, c)
		case s.needsProbe(c):
			probes = append(probes, c.Targets)
			if c.condition == rested {
				firstRested = cmp.Or(firstRested, c)
			}
		default:
			best = c
		}
		if best != nil && !seekChallenger {
			break
		}
	}

	switch {
	case firstRested != nil && (best == nil || !s.Connected(best.Targets)):
		return firstRested.Choice, nil
	case best != nil:
		best.Probes = probes
		return best.forTransport(), nil
	case len(probes) > 0:
		return Choice{Targets: probes[0], DualStack: probes[0].isDualStack()}, nil
	case lastResort != nil && withResting:
		return lastResort.forTransport(), nil
	}
	return Choice{}, lookupErr
}

func (s *Search) isChallenger(target siptrust.Target) bool { return pathOf(target) == s.Challenger }

// needsProbe reports a secure server that has failed, and that a caller would have to dial.
func (s *Search) needsProbe(c *candidate) bool {
	return c.condition != healthy && c.Targets.IsSecure() && !s.Connected(c.Targets)
}

// allowed leaves out the clear servers that follow a secure one. Otherwise whoever
// can make TLS fail could read the request.
func (s *Search) allowed(servers iter.Seq2[Server, error]) iter.Seq2[Server, error] {
	return func(yield func(Server, error) bool) {
		// A lookup that fails before the first clear server may have hidden a secure one.
		mayHideSecure := len(s.Hop.Transports) == 0 || slices.ContainsFunc(s.Hop.Transports, IsSecure)
		for server, err := range servers {
			switch {
			case err != nil:
				s.sawSecure = s.sawSecure || mayHideSecure
			case server.IsSecure():
				s.sawSecure = true
			case s.sawSecure:
				continue
			default:
				mayHideSecure = false
			}
			if !yield(server, err) {
				return
			}
		}
	}
}

// A candidate is the part of a server that is worth trying next.
type candidate struct {
	Choice
	condition condition // the best among its targets
}

// candidateOf returns the server's untried targets in order, or nil if it has none.
// Those that rest are left out, unless all of them do.
func (s *Search) candidateOf(now time.Time, server Server) *candidate {
	c := &candidate{Choice: Choice{DualStack: server.isDualStack()}, condition: resting}
	if c.DualStack {
		server = server.interleave(s.History.leadingFamily(now, server))
	}
	var atRest Server
	for _, target := range server {
		if slices.Contains(s.tried, target) {
			continue
		}
		condition := s.History.conditionOf(now, target)
		c.condition = min(c.condition, condition)
		if condition == resting {
			atRest = append(atRest, target)
		} else {
			c.Targets = append(c.Targets, target)
		}
	}
	if len(c.Targets) == 0 {
		c.Targets = atRest
	}
	if len(c.Targets) == 0 {
		return nil
	}
	return c
}

// forTransport keeps only the first address of a clear server. There is no handshake
// to race, and the request itself must not be sent twice.
func (c *candidate) forTransport() Choice {
	choice := c.Choice
	if !choice.Targets.IsSecure() {
		choice.Targets = choice.Targets[:1]
	}
	return choice
}
