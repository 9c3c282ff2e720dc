package integration

import (
	"testing"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

func TestMain(m *testing.M) { cluster.Main(m) }
