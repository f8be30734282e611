package dialog

import (
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

// NewSmallTable returns a Table whose maps have a size that a test can fill.
func NewSmallTable(size int) *Table {
	return newTable(func(route.Flow) bool { return true }, size, size)
}

// Remnants counts what the Table keeps for live dialogs, besides their records.
func (t *Table) Remnants() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.liveOn) + len(t.sides) + len(t.expiries)
}
