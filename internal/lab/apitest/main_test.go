package apitest

import (
	"testing"

	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
