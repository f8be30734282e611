package sipgotrust

import "time"

// Entries counts what an Agent and its pools hold for connections.
func Entries(a *Agent) int { return a.pool.Entries() + a.bridge.Entries() }

// Dialogs counts the live ones.
func Dialogs(a *Agent) int { return a.dialogs.Live(time.Now()) }

// Invites counts those that a CANCEL can follow.
func Invites(a *Agent) int { return a.sender.Invites() }
