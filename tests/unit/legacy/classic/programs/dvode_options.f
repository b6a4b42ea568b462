C     DVODE ON Y' = A (Y - S) + S', WHOSE SOLUTION IS S(I) = SIN(T + I).
C     A IS LOWER BIDIAGONAL BUT FOR ENTRIES THAT MAKE ML = 2 AND MU = 1.
      PROGRAM VODOPT
      CALL XSETF (0)
      CALL FLAGS
      CALL TOLS
      CALL TASKS (1D0)
      CALL TASKS (-1D0)
      CALL OPTION
      CALL CHANGE
      CALL FAILS
      CALL TURNS
      CALL TALK
      END
C
      SUBROUTINE F (N, T, Y, YD, RPAR, IPAR)
      IMPLICIT DOUBLE PRECISION (A-H, O-Z)
      DIMENSION Y(N), YD(N), RPAR(3), IPAR(3)
      IPAR(1) = IPAR(1) + 1
      RPAR(2) = MAX(RPAR(2), ABS(T))
      RPAR(3) = T
      DO 10 I = 1, N
         YD(I) = COS(T + I)
         DO 10 J = 1, N
   10 YD(I) = YD(I) + RPAR(1)*A(I, J)*(Y(J) - SIN(T + J))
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
C     IT SPOILS Y, AND THE CORNERS OF A BAND.  IPAR(3) COUNTS BREACHES.
      SUBROUTINE JAC (N, T, Y, ML, MU, PD, NR, RPAR, IPAR)
      IMPLICIT DOUBLE PRECISION (A-H, O-Z)
      DIMENSION Y(N), PD(NR,N), RPAR(3), IPAR(3)
      IPAR(2) = IPAR(2) + 1
      IF (T .NE. RPAR(3) .OR. PD(1,1) .NE. 0) IPAR(3) = IPAR(3) + 1
      IF (ML .EQ. 0 .AND. NR .NE. N) IPAR(3) = IPAR(3) + 1
      IF (ML .GT. 0 .AND. NR .NE. 6) IPAR(3) = IPAR(3) + 1
      DO 10 J = 1, N
         Y(J) = 1D30
         DO 10 I = J - 1, J + 2
            IF (ML .GT. 0) THEN
               PD(I-J+MU+1,J) = RPAR(1)*A(I, J)
            ELSE IF (I .GE. 1 .AND. I .LE. N) THEN
               PD(I,J) = RPAR(1)*A(I, J)
            END IF
   10 CONTINUE
      END
C
C     THE ARGUMENTS OF MOST CALLS LIE IN COMMON.
      SUBROUTINE FRESH (METHOD, RATE)
      INCLUDE 'dvode_common.h'
      CALL JUNK (RW, 400, IW, 50)
      DO 10 I = 1, 7
         Y(I) = SIN(DBLE(I))
         RTOL(I) = 1D-9
   10 ATOL(I) = 1D-9
      DO 20 I = 5, 10
         RW(I) = 0
   20 IW(I) = 0
      IW(1) = 2
      IW(2) = 1
      IW(6) = 20000
      DO 30 I = 1, 3
         RPAR(I) = 0
   30 IPAR(I) = 0
      RPAR(1) = RATE
      T = 0
      N = 7
      MF = METHOD
      ITOL = 1
      IOPT = 1
      IST = 1
      LRW = 399
      LIW = 49
      END
C
      SUBROUTINE GO (TOUT, ITASK)
      INCLUDE 'dvode_common.h'
      EXTERNAL F, JAC
      CALL DVODE (F, N, Y, T, TOUT, ITOL, RTOL, ATOL, ITASK, IST, IOPT,
     1            RW, LRW, IW, LIW, JAC, MF, RPAR, IPAR)
      END
C
      SUBROUTINE RIGHT (LABEL, KASE)
      INCLUDE 'dvode_common.h'
      CHARACTER*(*) LABEL
      CALL SAME (LABEL//'_istate', KASE, IST, 2)
      CALL NEAR (LABEL//'_y', KASE, Y(N), SIN(T + N), 2D-7)
      END
C
C     EVERY MF IN THE LEAST ROOM, STIFF WHERE IT HAS A JACOBIAN.
      SUBROUTINE FLAGS
      INCLUDE 'dvode_common.h'
      DO 10 ISIGN = -1, 1, 2
      DO 10 METH = 1, 2
      DO 10 MITER = 0, 5
         KASE = ISIGN*(10*METH + MITER)
         CALL FRESH (KASE, 2D0)
         IF (METH .EQ. 2 .AND. MOD(MITER, 3) .NE. 0) RPAR(1) = 1D6
         LWM = 0
         IF (MITER .GT. 0) LWM = 2 + 49 + 49*((ISIGN + 1)/2)
         IF (MITER .EQ. 3) LWM = 2 + 7
         IF (MITER .GT. 3) LWM = 2 + 42 + 28*((ISIGN + 1)/2)
         NEEDR = 20 + (20 - 7*METH)*7 + 21 + LWM
         NEEDI = 30 + 7*MIN(1, MOD(MITER, 3))
         LRW = NEEDR
         LIW = NEEDI - 1
         CALL GO (3D0, 1)
         CALL SAME ('short', KASE, IST, -3)
         CALL SAME ('lenrw', KASE, IW(17), NEEDR)
         CALL SAME ('leniw', KASE, IW(18), NEEDI)
         LIW = NEEDI
         IST = 1
         DO 5 K = 1, 6
            CALL GO (K/2D0, 1)
            DO 5 I = LRW - 20, LRW
    5    RW(I) = 1D30
         CALL RIGHT ('mf', KASE)
         CALL HOLDS ('steps', KASE, IW(11) .LT. 400)
         CALL SAME ('nfe', KASE, IW(12), IPAR(1))
         IF (MOD(MITER, 3) .EQ. 1) THEN
            CALL SAME ('nje', KASE, IW(13), IPAR(2))
         ELSE
            CALL SAME ('jac_unused', KASE, IPAR(2), 0)
         END IF
         CALL HOLDS ('nlu', KASE, IW(19) .GT. 0 .EQV. MITER .GT. 0)
         CALL HOLDS ('nni', KASE, IW(20) .GE. IW(11))
         CALL SAME ('jac_arguments', KASE, IPAR(3), 0)
   10 CALL FENCE (KASE, RW, LRW, IW, LIW)
      END
C
C     ONLY THE LAST ENTRY OF A VECTOR IS TIGHT, OR NEGATIVE.
      SUBROUTINE TOLS
      INCLUDE 'dvode_common.h'
      DO 20 KASE = 1, 4
         CALL FRESH (10, 0D0)
         ITOL = KASE
         DO 10 I = 1, 6
            IF (ITOL .GT. 2) RTOL(I) = 0.1D0
   10    IF (MOD(ITOL, 2) .EQ. 0) ATOL(I) = 0.1D0
         IF (ITOL .LE. 2) RTOL(2) = -1
         IF (MOD(ITOL, 2) .EQ. 1) ATOL(2) = -1
         CALL GO (3D0, 1)
         CALL RIGHT ('itol', KASE)
         RTOL(7) = -1
         ATOL(7) = -1
         CALL GO (4D0, 1)
   20 CALL HOLDS ('negative', KASE, IST .EQ. -3 .EQV. ITOL .GT. 1)
      END
C
      SUBROUTINE TASKS (S)
      INCLUDE 'dvode_common.h'
      DIMENSION D(7)
      KASE = NINT(S)
      CALL FRESH (12, S)
      CALL GO (0D0, 1)
      CALL SAME ('at_once', KASE, IST, 1)
      CALL GO (S, 2)
      CALL SAME ('one_step', KASE, IW(11), 1)
      CALL NEAR ('one_step_t', KASE, T, RW(11), 0D0)
      CALL GO (-S, 2)
      CALL SAME ('tout_ignored', KASE, IW(11), 2)
      CALL GO (S, 3)
      CALL RIGHT ('past', KASE)
      CALL HOLDS ('past_t', KASE, T*S .GE. 1 .AND. T .EQ. RW(13) .AND.
     1            (T - RW(11))*S .LT. 1)
      CALL NEAR ('yh', KASE, RW(21+7)/RW(11), COS(T + 1), 1D-6)
      CALL HOLDS ('local_error', KASE, ABS(RW(IW(17))) .LT. 1D-8)
      BACK = T - RW(11)/2
      CALL GO (BACK, 1)
      CALL RIGHT ('back', KASE)
      DO 10 K = 0, 3
         CALL DVINDY (BACK, K, RW(21), 7, D, IFLAG)
         CALL SAME ('iflag', K, IFLAG, 0)
   10 CALL NEAR ('dky', K, D(2), SIN(BACK + 2 + K*ACOS(0D0)),
     1           1D-7*30**K)
      CALL DVINDY (BACK, IW(14) + 1, RW(21), 7, D, IFLAG)
      CALL SAME ('k_high', KASE, IFLAG, -1)
      CALL DVINDY (RW(13) - RW(11), IW(14), RW(21), 7, D, IFLAG)
      CALL SAME ('t_first', KASE, IFLAG, 0)
      CALL DVINDY (RW(13) - 1.01D0*RW(11), 0, RW(21), 7, D, IFLAG)
      CALL SAME ('t_early', KASE, IFLAG, -2)
      DO 20 ITASK = 1, 3, 2
         CALL GO (S/2, ITASK)
         CALL SAME ('behind', KASE, IST, -3)
   20 IST = 2
      RW(1) = 2*S
      CALL GO (2*S, 4)
      CALL RIGHT ('tcrit', KASE)
      CALL NEAR ('tcrit_kept', KASE, RPAR(2), 2D0, 0D0)
      RW(1) = 3*S
      DO 30 K = 1, 100
   30 CALL GO (S, 5)
      CALL RIGHT ('stepwise', KASE)
      CALL NEAR ('stepwise_t', KASE, T, 3*S, 0D0)
      CALL NEAR ('stepwise_kept', KASE, RPAR(2), 3D0, 0D0)
      END
C
      SUBROUTINE OPTION
      INCLUDE 'dvode_common.h'
      CALL FRESH (21, 1D0)
      IW(5) = 2
      RW(5) = 1D-6
      RW(6) = 1D-3
      LRW = 20 + 3*7 + 21 + 100
      CALL GO (1D0, 2)
      CALL NEAR ('h0', 0, T, 1D-6, 0D0)
      DO 10 K = 1, 100
         CALL GO (1D0, 2)
   10 IF (RW(11) .GT. 1.000001D-3 .OR. IW(14) .GT. 2) IPAR(3) = 1
      CALL SAME ('hmax_maxord', 0, IPAR(3), 0)
      CALL RIGHT ('low_order', 0)
      CALL FENCE (0, RW, LRW, IW, LIW)
      CALL FRESH (10, 1D0)
      RTOL(1) = 1D-3
      ATOL(1) = 1D-3
      RW(7) = 0.02D0
      RW(1) = 0.025D0
      CALL GO (RW(1), 4)
      CALL HOLDS ('hmin_waived', 0, IST .EQ. 2 .AND. IW(11) .LE. 2)
      CALL GO (1D0, 2)
      CALL HOLDS ('hmin', 0, RW(11) .GT. 0.0199D0)
      CALL FRESH (10, 1D4)
      IOPT = 0
      IW(5) = -1
      RW(6) = -1
      CALL GO (3D0, 1)
      CALL SAME ('default_mxstep', IW(11), IST*IW(11), -500)
      CALL NEAR ('last_point', 0, Y(1), SIN(T + 1), 1D-7)
      IST = 2
      CALL GO (3D0, 1)
      CALL SAME ('resumed', 0, IW(11), 1000)
      END
C
C     ISTATE = 3 CHANGES THE METHOD, THE ORDER, AND AT LAST NEQ.
      SUBROUTINE CHANGE
      INCLUDE 'dvode_common.h'
      DIMENSION MFS(8), D(7)
      DATA MFS /10, 24, -12, 23, 15, 21, 11, 22/
      CALL FRESH (10, 1D0)
      DO 10 K = 1, 8
         MF = MFS(K)
         IF (K .GT. 1) IST = 3
         IF (K .EQ. 6) IW(5) = 3
         IF (K .EQ. 7) IW(5) = 0
         IF (K .EQ. 8) N = 4
         CALL GO (DBLE(K), 1)
   10 CALL RIGHT ('changed', K)
      CALL SAME ('nyh', 0, IW(17), 20 + 6*7 + 12 + 34)
      CALL DVINDY (T, 1, RW(21), 7, D, IFLAG)
      CALL NEAR ('nyh_dky', 0, D(4), COS(T + 4), 1D-6)
      N = 5
      IST = 3
      CALL GO (9D0, 1)
      CALL SAME ('grown', 0, IST, -3)
      END
C
      SUBROUTINE FAILS
      INCLUDE 'dvode_common.h'
      DO 10 K = 1, 17
         CALL FRESH (25, 1D0)
         ITASK = 1
         IF (K .EQ. 1) IST = 0
         IF (K .EQ. 2) IST = 2
         IF (K .EQ. 3) ITASK = 6
         IF (K .EQ. 4) N = 0
         IF (K .EQ. 5) ITOL = 5
         IF (K .EQ. 6) IOPT = 2
         IF (K .EQ. 7) MF = 30
         IF (K .EQ. 8) IW(2) = 7
         IF (K .GE. 9 .AND. K .LE. 11) IW(K-4) = -1
         IF (K .GE. 12 .AND. K .LE. 14) RW(K-7) = -1
         IF (K .EQ. 15) ITASK = 5
         IF (K .EQ. 16) T = 1 - 1D-16
         IF (K .EQ. 17) Y(1) = 0
         IF (K .EQ. 17) ATOL(1) = 0
         CALL GO (1D0, ITASK)
   10 CALL SAME ('illegal', K, IST + IPAR(1), -3)
      CALL FRESH (22, 1D0)
      CALL GO (1D0, 1)
      RTOL(1) = 1D-20
      ATOL(1) = 1D-20
      CALL GO (2D0, 1)
      CALL SAME ('tight', 0, IST, -2)
      RTOL(1) = 1D-20*RW(14)
      ATOL(1) = 1D-20*RW(14)
      IST = 3
      CALL GO (2D0, 2)
      CALL HOLDS ('tolsf', 0, IST .NE. -2 .AND. RW(14) .LT. 1D5)
      DO 20 K = 4, 5
         CALL FRESH (21 - 11*(K - 4), 1D0 + 99*(K - 4))
         ITOL = 2
         ATOL(3) = 1D-15
         RTOL(1) = 0
         RW(7) = 0.1D0
         CALL GO (9D0, 1)
         CALL SAME ('failure', K, IST, -K)
         CALL SAME ('failures', K, IW(26-K), 1)
         CALL SAME ('worst', K, IW(16), 3)
         CALL NEAR ('unmoved', K, Y(1) + T, SIN(1D0), 0D0)
         RW(7) = 0
         ATOL(3) = 1D-9
         IST = 3
         CALL GO (1D0, 1)
   20 CALL RIGHT ('recovered', K)
      END
C
C     TWO PROBLEMS ALTERNATE THROUGH DVSRCO, AND END AS EACH DOES ALONE.
      SUBROUTINE TURNS
      INCLUDE 'dvode_common.h'
      DIMENSION YS(7,2), TS(2), RS(400,2), IS(50,2), ISTS(2), ALONE(2)
      DIMENSION RSAV(50,2), ISAV(41,2)
      EXTERNAL F, JAC
      DO 20 K = 1, 2
         CALL FRESH (11*K, 1D0)
         CALL JUNK (RSAV(1,K), 50, ISAV(1,K), 41)
         TS(K) = 0
         ISTS(K) = 1
         DO 10 I = 1, 7
   10    YS(I,K) = Y(I)
         CALL GO (1D0, 1)
         CALL GO (5D0, 1)
   20 ALONE(K) = Y(1)
      DO 30 J = 4, 20
      DO 30 K = 1, 2
         IF (J .GT. 4) CALL DVSRCO (RSAV(1,K), ISAV(1,K), 2)
         CALL DVODE (F, 7, YS(1,K), TS(K), J/4D0, 1, RTOL, ATOL, 1,
     1        ISTS(K), 0, RS(1,K), 400, IS(1,K), 50, JAC, 11*K, RPAR,
     2        IPAR)
   30 CALL DVSRCO (RSAV(1,K), ISAV(1,K), 1)
      DO 40 K = 1, 2
         CALL FENCE (K, RSAV(1,K), 49, ISAV(1,K), 40)
   40 CALL NEAR ('alternating', K, YS(1,K), ALONE(K), 0D0)
      END
C
      SUBROUTINE TALK
      INCLUDE 'dvode_common.h'
      CHARACTER*80 LINE
      OPEN (17, STATUS='SCRATCH')
      CALL XSETUN (17)
      CALL XSETUN (0)
      CALL XSETF (1)
      CALL XSETF (2)
      CALL FRESH (99, 1D0)
      CALL GO (1D0, 1)
      REWIND 17
      READ (17, '(A)') LINE
      CALL HOLDS ('message', 0, INDEX(LINE, 'MF must') .GT. 0)
      CALL XSETUN (6)
      CALL SAME ('end', 0, 0, 0)
      CALL GO (1D0, 1)
      CALL HOLDS ('stopped', 0, .FALSE.)
      END
