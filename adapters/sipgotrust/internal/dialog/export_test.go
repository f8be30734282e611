package dialog

import (
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/recent"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

// NewSmallTable returns a Table whose maps have a size that a test can fill.
func NewSmallTable(size int) *Table {
	t := NewTable(func(route.Flow) bool { return true })
	forgotten := t.calls.Forgotten
	t.calls, t.others = recent.New[recent.Key, record](size), recent.New[recent.Key, record](size)
	t.arrivals = recent.New[recent.Key, int](size)
	t.calls.Forgotten = forgotten
	return t
}

// Connections counts the connections that the Table remembers as having calls.
func (t *Table) Connections() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.callsOn)
}
