// Package recipes holds the code that the docs offer for copying, with its tests.
// Each recipe joins siptrust to a library that siptrust does not depend on.
package recipes
