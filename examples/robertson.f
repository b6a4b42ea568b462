C     ROBERTSON'S REACTIONS BY DVODE, WITH A CALL OF THE BLAS.
C         dynowrap build robertson.f -o prog && ./prog
      PROGRAM ROBERT
      IMPLICIT DOUBLE PRECISION (A-H, O-Z)
      PARAMETER (NEQ = 3, LRW = 22 + 9*NEQ + 2*NEQ**2, LIW = 30 + NEQ)
      DIMENSION Y(NEQ), ATOL(NEQ), RWORK(LRW), IWORK(LIW)
      EXTERNAL RATES
      DATA Y /1, 0, 0/, ATOL /1D-10, 1D-14, 1D-10/
      T = 0
      ISTATE = 1
      DO 10 K = 0, 6
         CALL DVODE (RATES, NEQ, Y, T, 0.4D0*10**K, 2, 1D-6, ATOL, 1,
     1        ISTATE, 0, RWORK, LRW, IWORK, LIW, RATES, 22, RPAR, IPAR)
         IF (ISTATE .LT. 0) STOP 1
         WRITE (6, '(1P, 5E14.5)') T, Y, DASUM(NEQ, Y, 1)
   10 CONTINUE
      END
C
      SUBROUTINE RATES (NEQ, T, Y, YDOT, RPAR, IPAR)
      DOUBLE PRECISION T, Y(NEQ), YDOT(NEQ), RPAR
      YDOT(1) = 1D4*Y(2)*Y(3) - 0.04D0*Y(1)
      YDOT(3) = 3D7*Y(2)**2
      YDOT(2) = -YDOT(1) - YDOT(3)
      END
