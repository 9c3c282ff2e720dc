package resp

import "strconv"

// AppendArgCount appends the start of a command of n arguments, its name included.
func AppendArgCount(dst []byte, n int) []byte {
	dst = strconv.AppendInt(append(dst, '*'), int64(n), 10)
	return append(dst, '\r', '\n')
}

// AppendArg appends one argument of a command. It keeps no reference to arg.
func AppendArg[S string | []byte](dst []byte, arg S) []byte {
	dst = strconv.AppendInt(append(dst, '$'), int64(len(arg)), 10)
	dst = append(dst, '\r', '\n')
	dst = append(dst, arg...)
	return append(dst, '\r', '\n')
}

// AppendArgNumber appends a decimal argument.
func AppendArgNumber[N int64 | uint64](dst []byte, n N) []byte {
	var digits [20]byte
	if n < 0 {
		return AppendArg(dst, strconv.AppendInt(digits[:0], int64(n), 10))
	}
	return AppendArg(dst, strconv.AppendUint(digits[:0], uint64(n), 10))
}
