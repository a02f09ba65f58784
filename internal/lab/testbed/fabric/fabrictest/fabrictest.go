// Package fabrictest gives a test a kernel fabric of its own.
package fabrictest

import (
	"testing"

	"github.com/cloudburst/cloudburst/internal/lab/need"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/fabric"
)

// Up builds a fabric that is removed when the test ends. Where a privilege or a
// program is missing, it ends the test as [need.Met] does.
func Up(t testing.TB, cfg fabric.Config) *fabric.Fabric {
	t.Helper()
	need.Met(t, "network namespaces", fabric.Check())
	f, err := fabric.Up(t.Context(), cfg)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := f.Close(); err != nil {
			t.Error(err)
		}
	})
	return f
}
