package cloudburst_test

import (
	"testing"

	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
)

// Most tests of this package's API are in internal/lab/apitest.

func TestMain(m *testing.M) { rig.Main(m) }
