      IMPLICIT DOUBLE PRECISION (A-H, O-Z)
      COMMON /ARGS/ Y(6), YP(6), T, RTOL(6), ATOL(6), RW(200), RPAR(2),
     1              IW(30), IPAR(4), INFO(15), N, IDID, LRW, LIW
