package fsm

import "testing"

func TestEveryOpIsDeclaredWholeAndHasANotation(t *testing.T) {
	tested := map[Op]bool{OpExec: true, OpPin: true}
	for _, form := range notation {
		tested[form.op] = true
	}
	for number, spec := range ops {
		op := Op(number)
		switch {
		case !op.known():
			if spec.read != nil || spec.write != nil {
				t.Errorf("op %d has a handler and no codec", op)
			}
		case spec.since < version1 || spec.since > LatestVersion():
			t.Errorf("op %d has the first version %d", op, spec.since)
		case op&underOnce != 0:
			t.Errorf("op %d has the bit that marks ONCE", op)
		case (spec.read == nil) == (spec.write == nil):
			t.Errorf("op %d needs exactly one handler", op)
		case spec.inTx != (spec.work > 0):
			t.Errorf("op %d needs a cost exactly if a transaction can hold it", op)
		case !tested[op]:
			t.Errorf("op %d is missing from the notation, so no script or model can run it", op)
		}
	}
}
