C     A PROGRAM THAT CALLS LAPACK AND BLAS, HAS ROUTINES OF ITS OWN
C     UNDER NAMES THAT THOSE AND OUR LIBRARIES USE, AND NESTS DVODE.
      PROGRAM NEXTTO
      IMPLICIT DOUBLE PRECISION (A-H, O-Z)
      DIMENSION A(2,2), B(2), Y(40), RW(4000), IW(70)
      EXTERNAL F, OUTER
      DATA A /2, 1, 1, 3/, B /4, 7/, Y /40*1D0/
      CALL DPOTF2 ('L', 1, A, 2, INFO)
      CALL NEAR ('lapack', 0, A(1,1), SQRT(2D0), 1D-15)
      CALL NEAR ('blas', 0, DDOT(2, B, 1, B, 1), 65D0, 0D0)
      T = 0
      IST = 1
      CALL DVODE (F, 40, Y, T, 1D0, 1, 1D-8, 1D-8, 1, IST, 0, RW, 4000,
     1            IW, 70, F, 22, RPAR, IPAR)
      CALL NEAR ('own_names', 0, Y(40), EXP(-1D0), 1D-6)
      T = 0
      IST = 1
      Y(1) = 0
      Y(2) = 3
      DO 10 K = 1, 2
   10 CALL DVODE (OUTER, 1, Y, T, K/2D0, 1, 1D-6, 1D-6, 1, IST, 0, RW,
     1            4000, IW, 70, F, 10, RPAR, IPAR)
      CALL NEAR ('nested', 0, Y(1), 3*(1 - EXP(-1D0)), 1D-4)
      CALL SEEK (K)
      CALL SAME ('end', 0, K, 42)
      END
C
      SUBROUTINE F (N, T, Y, YD, RPAR, IPAR)
      DOUBLE PRECISION T, Y(N), YD(N)
      DO 10 I = 1, N
   10 YD(I) = -Y(I)
      END
C
C     Y(2) LIES BEYOND NEQ, AND CARRIES A PARAMETER.
      SUBROUTINE OUTER (N, T, Y, YD, RPAR, IPAR)
      IMPLICIT DOUBLE PRECISION (A-H, O-Z)
      DIMENSION Y(2), YD(1), RW(36), IW(30)
      EXTERNAL F
      YD(1) = Y(2)
      S = 0
      IST = 1
      CALL DVODE (F, 1, YD, S, T, 1, 1D-10, 1D-10, 1, IST, 0, RW, 36,
     1            IW, 30, F, 10, RPAR, IPAR)
      END
C
      SUBROUTINE SEEK (K)
      K = 42
      END
C
      SUBROUTINE DGETRF
      ENTRY DGEFA
      ENTRY DGEMM
      ENTRY DTRSM
      ENTRY DVINDY
      ENTRY XSETF
      ENTRY XERRWD
      STOP 'a routine of the program was called'
      END
