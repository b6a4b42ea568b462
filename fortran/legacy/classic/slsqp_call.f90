!> One call of SLSQP by reverse communication. The run is loaded from W, goes on until it needs a point that the
!> caller has not evaluated, and is saved to W again.
! allow(assumed-size)
module dynowrap_slsqp_call
   use, intrinsic :: iso_fortran_env, only: int64
   use dynowrap_kinds, only: wp, infinity
   use dynowrap_monitor, only: monitor_t
   use dynowrap_nonlinear_program, only: nonlinear_program_t, sqp_options_t, sqp_result_t
   use dynowrap_sqp, only: supervised_run_t
   use dynowrap_status, only: status_ok, status_bad_argument, status_infeasible, status_max_iterations, &
                              status_not_finite, status_stalled, status_stopped, status_too_large
   use dynowrap_store, only: store_t
   implicit none (type, external)
   private
   public :: call_slsqp

   ! MODE
   integer, parameter :: wants_gradients = -1, converged = 0, wants_values = 1, bad_sizes = 2, too_large = 3, &
                         incompatible = 4, dependent_equalities = 6, not_downhill = 8, iteration_limit = 9
   !> Bounds this far out stand for none. The quadratic programs would lose their digits to them.
   real(wp), parameter :: no_bound = 1e19_wp

   !> Knows the caller's values at one point. Any other request stops the run, and becomes the next MODE and X.
   type, extends(nonlinear_program_t) :: caller_t
      real(wp), allocatable :: x(:)
      real(wp) :: f = 0
      real(wp), pointer :: c(:) => null(), g(:) => null(), a(:, :) => null()
      logical :: has_gradients = .false.
      integer :: mode = wants_values
   contains
      procedure :: values, gradients
   end type caller_t

   type, extends(supervised_run_t) :: run_t
      logical :: under_way = .false.  !! Whether the first point within the bounds has been evaluated.
   end type run_t
contains
   !> SLSQP's argument list, without JW, which only needs its length.
   subroutine call_slsqp(m, meq, la, n, x, xl, xu, f, c, g, a, acc, iter, mode, w, l_w, l_jw)
      integer, intent(in) :: m, meq, la, n, l_w, l_jw
      real(wp), intent(inout) :: x(*), f, acc, w(*)
      real(wp), intent(in) :: xl(*), xu(*)
      real(wp), target, intent(inout) :: c(*)
      real(wp), target, intent(in) :: g(*), a(max(la, 1), *)
      integer, intent(inout) :: iter, mode
      type(caller_t), target :: caller
      integer :: refusal

      refusal = refusal_of(m, meq, la, n, mode, l_w, l_jw)
      if (refusal /= 0) then
         mode = refusal
         return
      end if
      caller = caller_t(n_constraints=m, n_equalities=meq, lower=merge(xl(:n), -infinity, xl(:n) > -no_bound), &
                        upper=merge(xu(:n), infinity, xu(:n) < no_bound), x=x(:n), f=f, c=c(:m), g=g(:n), &
                        a=a(:m, :n), has_gradients=mode /= wants_values)
      call go_on(caller, la, acc, iter, mode, w(:int(real_length(m, meq, la, n))))
      if (mode /= bad_sizes) x(:n) = caller%x
      if (abs(mode) /= 1) f = caller%f
   end subroutine call_slsqp

   !> The MODE that refuses these arguments, or 0.
   pure integer function refusal_of(m, meq, la, n, mode, l_w, l_jw) result(refusal)
      integer, intent(in) :: m, meq, la, n, mode, l_w, l_jw
      real(wp) :: lw, ljw

      refusal = bad_sizes
      if (n < 1 .or. meq < 0 .or. meq > m .or. la < max(m, 1) .or. abs(int(mode, int64)) > 1) return
      lw = real_length(m, meq, la, n)
      ljw = m - meq + 2*(n + 1.0_wp)
      if (l_w < lw .or. l_jw < ljw) then
         refusal = int(min(1000*max(10.0_wp, lw) + max(10.0_wp, ljw), real(huge(m), wp)))
      else if (meq <= n) then
         refusal = 0
      end if
   end function refusal_of

   !> Kraft's least length of W, as a real that cannot overflow. A large LA can push the multipliers beyond it.
   pure real(wp) function real_length(m, meq, la, n) result(length)
      integer, intent(in) :: m, meq, la, n

      associate (n1 => n + 1.0_wp, mineq => m - meq + 2*(n + 1.0_wp))
         length = (3*n1 + m)*(n1 + 1) + (n1 - meq + 1)*(mineq + 2) + 2*mineq + (n1 + mineq)*(n1 - meq) + 2.0_wp*meq &
                  + n*n1/2 + 2.0_wp*m + 3.0_wp*n + 4*n1 + 1
         if (meq <= n) length = max(length, la + n*n1/2 + n1 + m + 2.0_wp*n)
      end associate
   end function real_length

   subroutine go_on(caller, la, acc, iter, mode, w)
      type(caller_t), target, intent(inout) :: caller
      integer, intent(in) :: la
      real(wp), intent(inout) :: acc, w(:)
      integer, intent(inout) :: iter, mode
      type(sqp_options_t), target :: options
      type(sqp_result_t), target :: outcome
      type(monitor_t), target :: monitor
      type(run_t) :: run
      integer :: status

      options = sqp_options_t(tolerance=abs(acc), max_iterations=max(iter, 0), exact_search=acc < 0, restores=.false.)
      if (acc < 0) acc = -acc
      call run%connect(caller, caller%x, options, monitor, outcome, status)
      if (status == status_ok .and. mode /= 0) call carry_run(run, caller, la, w, .false., status)
      if (status /= status_ok) then
         mode = merge(too_large, merge(incompatible, bad_sizes, any(caller%lower > caller%upper)), &
                      status == status_too_large)
         return
      end if
      if (.not. run%under_way) call run%set_out((caller%x), status)
      run%under_way = status == status_ok
      if (run%under_way) call converge(run, acc, status)
      mode = mode_of(run, caller, acc, status)
      iter = min(outcome%iterations + 1, options%max_iterations) + merge(1, 0, mode == iteration_limit)
      if (abs(mode) == 1) then
         call carry_run(run, caller, la, w, .true., status)
      else if (run%under_way) then
         caller%x = run%here%x
         caller%f = run%here%cost
         caller%c = run%here%constraints
      end if
      if (run%under_way) call publish(run, la, abs(mode) /= 1, w)
   end subroutine go_on

   !> The run limits each violation, and ACC their sum.
   subroutine converge(run, acc, status)
      type(run_t), intent(inout) :: run
      real(wp), intent(in) :: acc
      integer, intent(out) :: status

      call run%converge(status)
      if (status /= status_ok .or. run%options%tolerance /= acc .or. sum(run%here%violations()) <= acc) return
      run%options%tolerance = acc/size(run%here%constraints)
      run%scales%tolerance = run%options%tolerance
      call run%scales%observe(run%here)
      call run%converge(status)
   end subroutine converge

   !> The run's own test asks for more than Kraft's. Where it can get no further, his is the one that counts.
   integer function mode_of(run, caller, acc, status) result(mode)
      type(run_t), intent(in) :: run
      type(caller_t), intent(in) :: caller
      real(wp), intent(in) :: acc
      integer, intent(in) :: status

      mode = not_downhill
      if (status == status_stopped) mode = caller%mode
      if (status == status_too_large) mode = too_large
      if (status == status_ok) mode = converged
      if (status == status_max_iterations) mode = iteration_limit
      if (status == status_infeasible) mode = incompatible
      if (.not. run%under_way .or. all(status /= [status_stalled, status_max_iterations, status_not_finite])) return
      associate (here => run%here, step => run%step)
         if (sum(here%violations()) <= acc) then
            ! He also accepts any step that changes nothing. Here that is believed only where little was promised, as
            ! with gradients from coarse differences, and not with wrong ones.
            if (run%has_step .and. abs(dot_product(here%gradient, step%direction)) &
                + sum(abs(step%multipliers)*here%violations()) &
                < merge(max(acc, sqrt(acc)), acc, status == status_stalled)) mode = converged
         else if (status == status_stalled .and. (step%relaxation > 0 .or. .not. run%has_step)) then
            mode = merge(dependent_equalities, incompatible, run%subproblem%has_dependent_equalities)
         end if
      end associate
   end function mode_of

   !> The state takes the cells of W that the convention does not describe.
   subroutine carry_run(run, caller, la, w, saving, status)
      type(run_t), intent(inout) :: run
      type(caller_t), intent(inout) :: caller
      integer, intent(in) :: la
      real(wp), intent(inout) :: w(:)
      logical, intent(in) :: saving
      integer, intent(out) :: status
      real(wp), allocatable, target :: cells(:)
      type(store_t) :: store
      logical :: intact

      associate (m => caller%n_constraints, n => size(caller%x))
         associate (described => la + n*(n + 1)/2 + 3*n + 1 + m)
            allocate (cells, source=[w(m + 1:la), w(described + 1:)])
            store = store_t(cells, saving, checksum=n + m)
            call store%carry(caller%x)
            call store%carry(run%options%tolerance)
            call store%carry(run%options%max_iterations)
            call store%carry(run%options%exact_search)
            call store%carry(run%under_way)
            if (run%under_way) call run%carry(store)
            call store%seal(intact)
            status = merge(status_ok, status_bad_argument, intact)
            if (.not. saving) return
            w(m + 1:la) = cells(:la - m)
            w(described + 1:) = cells(la - m + 1:)
         end associate
      end associate
   end subroutine carry_run

   !> The cells of W that the convention describes. The Hessian's factors are put in order only at the end.
   subroutine publish(run, la, ended, w)
      type(run_t), intent(inout) :: run
      integer, intent(in) :: la
      logical, intent(in) :: ended
      real(wp), intent(inout) :: w(:)
      integer :: j, cell, status

      associate (n => run%hessian%n, m => size(run%step%multipliers), step => run%step, factor => run%hessian%factor)
         w(:m) = max(run%merit%penalties, abs(step%multipliers))
         cell = la + n*(n + 1)/2 + n + 1
         w(cell + 1:cell + m + 2*n) = [step%multipliers, max(step%bound_multipliers, 0.0_wp), &
                                       max(-step%bound_multipliers, 0.0_wp)]
         if (.not. ended) return
         do j = 0, bit_size(n) - leadz(n) - 1  ! A radix sort of the variables.
            call run%hessian%put_last(btest([(cell, cell=1, n)], j), run%monitor, status)
         end do
         cell = la + 1
         do j = 1, n
            w(cell:cell + n - j) = [factor(j, j)**2, factor(j + 1:, j)/factor(j, j)]
            cell = cell + n - j + 1
         end do
      end associate
   end subroutine publish

   subroutine values(self, x, cost, constraints, status)
      class(caller_t), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      real(wp), intent(out) :: cost, constraints(:)
      integer, intent(out) :: status

      cost = self%f
      constraints = self%c
      status = merge(status_ok, status_stopped, all(x == self%x))
      self%x = x
      self%mode = wants_values
   end subroutine values

   subroutine gradients(self, x, gradient, normals, status)
      class(caller_t), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      real(wp), intent(out) :: gradient(:), normals(:, :)
      integer, intent(out) :: status

      self%x = x
      self%mode = wants_gradients
      status = merge(status_ok, status_stopped, self%has_gradients)
      if (status /= status_ok) return
      gradient = self%g
      normals = transpose(self%a)
   end subroutine gradients
end module dynowrap_slsqp_call
