C     DDASSL ON A BANDED SYSTEM WITH THE SOLUTION Y(I) = SIN(T + I).
C     THE LAST EQUATION IS ALGEBRAIC.  IPAR(3) PLANTS A FAULT.
      PROGRAM DASOPT
      CALL MATRIX
      CALL TASKS (1D0)
      CALL TASKS (-1D0)
      CALL OPTION
      CALL SIGNS
      CALL FAILS
      CALL TURNS
      END
C
      SUBROUTINE RES (T, Y, YP, DEL, IRES, RPAR, IPAR)
      IMPLICIT DOUBLE PRECISION (A-H, O-Z)
      DIMENSION Y(6), YP(6), DEL(6), RPAR(2), IPAR(4)
      IPAR(1) = IPAR(1) + 1
      RPAR(2) = MAX(RPAR(2), ABS(T))
      DO 10 I = 1, 6
         DEL(I) = 0
         IF (I .LT. 6) DEL(I) = YP(I) - COS(T + I)
         DO 10 J = 1, 6
   10 DEL(I) = DEL(I) - RPAR(1)*A(I, J)*(Y(J) - SIN(T + J))
      IF (IPAR(3) .EQ. 1 .AND. T .GT. 0.5D0) DEL(6) = DEL(6) + 1
      IF (IPAR(3) .EQ. 2) DEL(6) = (Y(6) - 2)**2 + 1
      IF (IPAR(3) .EQ. 3) DEL(6) = 0
      IF (IPAR(3) .EQ. 4 .AND. T .GT. 0.5D0) IRES = -1
      IF (IPAR(3) .EQ. 5 .AND. T .GT. 0.5D0) IRES = -2
      IF (IPAR(3) .EQ. 6 .AND. MOD(IPAR(1), 40) .EQ. 0) IRES = -1
      IF (IPAR(3) .EQ. 7) IRES = -2
      IF (IPAR(3) .EQ. 8) DEL(1) = ATAN(DEL(1))
      IF (IRES .NE. 0) DEL(1) = 1D30
      END
C
      DOUBLE PRECISION FUNCTION A (I, J)
      A = 0
      IF (J .EQ. I) A = -4
      IF (J .EQ. I - 1) A = 1
      IF (J .EQ. I - 2) A = 0.5D0
      IF (J .EQ. I + 1) A = 0.25D0
      END
C
C     IPAR(4) IS 1 FOR A BAND.  BOTH SHAPES HAVE SIX ROWS.
      SUBROUTINE JAC (T, Y, YP, PD, CJ, RPAR, IPAR)
      IMPLICIT DOUBLE PRECISION (A-H, O-Z)
      DIMENSION PD(6,6), RPAR(2), IPAR(4)
      IPAR(2) = IPAR(2) + 1
      DO 10 J = 1, 6
      DO 10 I = MAX(1, J - 1), MIN(6, J + 2)
         K = I + IPAR(4)*(4 - J)
         PD(K,J) = PD(K,J) - RPAR(1)*A(I, J)
   10 IF (I .EQ. J .AND. I .LT. 6) PD(K,J) = PD(K,J) + CJ
      END
C
      SUBROUTINE FRESH (RATE)
      INCLUDE 'ddassl_common.h'
      CALL JUNK (RW, 200, IW, 30)
      DO 10 I = 1, 6
         Y(I) = SIN(DBLE(I))
         YP(I) = COS(DBLE(I))
         RTOL(I) = 1D-8
   10 ATOL(I) = 1D-8
      DO 20 I = 1, 15
         INFO(I) = 0
   20 IF (I .LE. 4) IPAR(I) = 0
      RPAR(1) = RATE
      RPAR(2) = 0
      T = 0
      N = 6
      LRW = 40 + 54 + 36
      LIW = 26
      END
C
      SUBROUTINE GO (TOUT)
      INCLUDE 'ddassl_common.h'
      EXTERNAL RES, JAC
      CALL DDASSL (RES, N, T, Y, YP, TOUT, INFO, RTOL, ATOL, IDID, RW,
     1             LRW, IW, LIW, RPAR, IPAR, JAC)
      END
C
      SUBROUTINE RIGHT (LABEL, KASE, IWANT)
      INCLUDE 'ddassl_common.h'
      CHARACTER*(*) LABEL
      CALL SAME (LABEL//'_idid', KASE, IDID, IWANT)
      CALL SAME (LABEL//'_info', KASE, INFO(1), ISIGN(1, IWANT))
      CALL NEAR (LABEL//'_y', KASE, Y(6), SIN(T + 6), 1D-6)
      CALL NEAR (LABEL//'_yp', KASE, YP(1), COS(T + 1), 1D-3)
      END
C
C     INFO(5), (6), (9) AND (11) IN THE LEAST ROOM.
      SUBROUTINE MATRIX
      INCLUDE 'ddassl_common.h'
      DO 20 KASE = 0, 15
         CALL FRESH (1D5)
         INFO(5) = MOD(KASE, 2)
         INFO(6) = MOD(KASE/2, 2)
         INFO(9) = MOD(KASE/4, 2)
         INFO(11) = KASE/8
         IPAR(4) = INFO(6)
         IW(1) = 2
         IW(2) = 1
         IW(3) = 3
         DO 10 I = 1, 6*INFO(11)
   10    YP(I) = 0
         LRW = LRW - 12*INFO(9) + 4*INFO(6)*(1 - INFO(5)) - 1
         CALL GO (1D0)
         CALL SAME ('short', KASE, IDID, -33)
         LRW = LRW + 1
         INFO(1) = 0
         CALL GO (1D0)
         CALL GO (2D0)
         CALL RIGHT ('matrix', KASE, 3)
         CALL SAME ('order', KASE, IW(8), 5 - 2*INFO(9))
         CALL SAME ('nre', KASE, IW(12), IPAR(1))
         CALL SAME ('nje', KASE, IW(13)*INFO(5), IPAR(2))
   20 CALL FENCE (KASE, RW, LRW, IW, LIW)
      END
C
      SUBROUTINE TASKS (S)
      INCLUDE 'ddassl_common.h'
      KASE = NINT(S)
      CALL FRESH (S)
      CALL GO (S)
      CALL RIGHT ('tout', KASE, 3)
      TN = RW(4)
      NST = IW(11)
      INFO(3) = 1
      CALL GO (2*S)
      CALL RIGHT ('overshoot', KASE, 1)
      CALL HOLDS ('no_step', KASE, T .EQ. TN .AND. IW(11) .EQ. NST)
      CALL GO (2*S)
      CALL RIGHT ('one_step', KASE, 1)
      CALL NEAR ('last_step', KASE, T - TN, RW(7), 0D0)
      CALL HOLDS ('next_step', KASE, RW(3)*S .GT. 0 .AND. IW(7) .GT. 0)
      INFO(4) = 1
      RW(1) = 2*S
      DO 10 K = 1, 200
   10 IF (IDID .EQ. 1) CALL GO (2*S)
      CALL RIGHT ('tstop', KASE, 3)
      CALL NEAR ('tstop_kept', KASE, RPAR(2), 2D0, 0D0)
      RW(1) = S*(2 + 1D-15)
      CALL GO (RW(1))
      CALL RIGHT ('at_tstop', KASE, 2)
      CALL NEAR ('at_tstop_t', KASE, T, RW(1), 0D0)
      INFO(3) = 0
      INFO(4) = 0
      CALL GO (S)
      CALL SAME ('behind', KASE, IDID, -33)
      INFO(1) = 1
      CALL GO (3*S)
      CALL RIGHT ('on', KASE, 3)
      END
C
      SUBROUTINE OPTION
      INCLUDE 'ddassl_common.h'
      CALL FRESH (1D0)
      INFO(3) = 1
      INFO(7) = 1
      INFO(8) = 1
      RW(2) = 1D-3
      RW(3) = 1D-6
      CALL GO (1D0)
      CALL NEAR ('h0', 0, T, 1D-6, 0D0)
      INFO(3) = 0
      CALL GO (0.9D0)
      CALL RIGHT ('many_steps', 0, -1)
      CALL HOLDS ('hmax', 0, IW(11) .EQ. 501 .AND. T .LT. 0.501D0)
      INFO(1) = 1
      CALL GO (0.9D0)
      CALL RIGHT ('resumed', 0, 3)
      CALL FRESH (1D0)
      INFO(2) = 1
      DO 10 I = 1, 6
   10 IF (I .NE. 2) ATOL(I) = 1D-1
      CALL GO (1D0)
      CALL NEAR ('vectors', 0, Y(2), SIN(3D0), 1D-6)
      CALL FRESH (1D0)
      RTOL(1) = 1D-20
      ATOL(1) = 1D-20
      CALL GO (1D0)
      CALL RIGHT ('tight', 0, -2)
      CALL HOLDS ('enlarged', 0, RTOL(1) .GT. 1D-15 .AND.
     1            ATOL(1) .EQ. RTOL(1) .AND. RTOL(2) .EQ. 1D-8)
      INFO(1) = 1
      CALL GO (0.01D0)
      CALL RIGHT ('loosened', 0, 3)
      CALL FRESH (1D0)
      IPAR(3) = 8
      INFO(11) = 1
      YP(1) = 10
      CALL GO (1D0)
      CALL RIGHT ('damped', 0, 3)
      END
C
C     Y(1) FALLS TO ZERO, WHERE A LOOSE TOLERANCE WOULD LET IT CROSS.
      SUBROUTINE DRAIN (T, Y, YP, DEL, IRES, RPAR, IPAR)
      IMPLICIT DOUBLE PRECISION (A-H, O-Z)
      DEL = YP + Y/(1D-3 + ABS(Y))
      END
C
      SUBROUTINE SIGNS
      INCLUDE 'ddassl_common.h'
      EXTERNAL DRAIN
      DO 20 KASE = 0, 1
         CALL FRESH (1D0)
         INFO(3) = 1
         INFO(10) = KASE
         Y(1) = 1
         YP(1) = -1/1.001D0
         ATOL(1) = 1D-3
         SMALL = 1
         DO 10 K = 1, 500
            IF (T .LT. 3) CALL DDASSL (DRAIN, 1, T, Y, YP, 3D0, INFO,
     1         RTOL, ATOL, IDID, RW, LRW, IW, LIW, RPAR, IPAR, DRAIN)
   10    SMALL = MIN(SMALL, Y(1))
         CALL SAME ('drained', KASE, IDID, 3)
   20 CALL HOLDS ('sign', KASE, SMALL .GE. 0 .EQV. KASE .EQ. 1)
      CALL FRESH (1D0)
      Y(1) = 0
      YP(1) = 0
      DO 30 K = 1, 2
         CALL DDASSL (DRAIN, 1, T, Y, YP, 1D3**K, INFO, RTOL, ATOL,
     1                IDID, RW, LRW, IW, LIW, RPAR, IPAR, DRAIN)
   30 ATOL(1) = 0
      CALL SAME ('zero_weight', 0, IDID, -3)
      END
C
      SUBROUTINE FAILS
      INCLUDE 'ddassl_common.h'
      DIMENSION IDIDS(7)
      DATA IDIDS /-6, -7, -8, -10, -11, 3, -12/
      DO 10 K = 1, 7
         CALL FRESH (1D0)
         IPAR(3) = K
         IF (K .EQ. 7) INFO(11) = 1
         CALL GO (1D0)
         CALL RIGHT ('fault', K, IDIDS(K))
   10 IF (K .EQ. 1 .OR. K .EQ. 4) CALL NEAR ('edge', K, T, 0.5D0, 1D-9)
      CALL FRESH (1D0)
      INFO(11) = 1
      Y(6) = 5
      CALL GO (1D0)
      CALL SAME ('no_slope', 0, IDID, -12)
      DO 20 K = 1, 14
         CALL FRESH (1D0)
         IF (K .EQ. 1) INFO(1) = 1
         IF (K .EQ. 2) INFO(5) = 2
         IF (K .EQ. 3) N = 0
         IF (K .EQ. 4) INFO(4) = 1
         IF (K .GE. 5 .AND. K .LE. 8) INFO(K+1) = 1
         IF (K .EQ. 9) LIW = 25
         IF (K .EQ. 10) RTOL(1) = -1
         IF (K .EQ. 11) RTOL(1) = 0
         IF (K .EQ. 11 .OR. K .EQ. 12) ATOL(1) = 0
         IF (K .EQ. 12) Y(1) = 0
         IF (K .EQ. 13) T = 1
         IF (K .EQ. 14) T = 1 - 2D-16
         CALL GO (1D0)
   20 CALL SAME ('illegal', K, IDID + IPAR(1), -33)
      END
C
C     A COPY OF THE ARRAYS GOES ON AS THE PROBLEM DOES, AFTER ANOTHER.
      SUBROUTINE TURNS
      INCLUDE 'ddassl_common.h'
      DIMENSION RS(200), IS(30), YS(6), YPS(6)
      EXTERNAL RES, JAC
      CALL FRESH (1D0)
      CALL GO (1D0)
      DO 10 I = 1, 200
         RS(I) = RW(I)
   10 IF (I .LE. 30) IS(I) = IW(I)
      CALL GO (3D0)
      ALONE = Y(1)
      CALL FRESH (1D0)
      TS = 1
      DO 20 K = 5, 12
         CALL GO (K/2D0)
   20 CALL DDASSL (RES, 6, TS, YS, YPS, K/4D0, INFO, RTOL, ATOL, IDID,
     1             RS, LRW, IS, LIW, RPAR, IPAR, JAC)
      CALL NEAR ('alternating', 0, YS(1), ALONE, 0D0)
      CALL GO (T)
      CALL SAME ('end', 0, 0, 0)
      CALL GO (9D0)
      CALL HOLDS ('stopped', 0, .FALSE.)
      END
