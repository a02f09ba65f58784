package cloudburst_test

import (
	"testing"

	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
)

// Most tests of this package's API are in internal/lab/apitest.

const bothFamilies = rig.BothFamilies

var (
	needIPv6         = rig.NeedIPv6
	withPort         = rig.WithPort
	openMock         = rig.OpenMock
	portsOf          = rig.PortsOf
	silent           = rig.Silent
	requireDialWaits = rig.RequireDialWaits
	requireOpError   = rig.RequireOpError
)

func TestMain(m *testing.M) { rig.Main(m) }
