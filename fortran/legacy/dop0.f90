!> Bryson's DOP0: gradient steps of a fixed factor on the controls of x(i+1) = f(i, x(i), u(i)), for a cost phi(x(N)).
module dynowrap_dop0
   use dynowrap_kinds, only: wp, all_finite, not_a_number
   use dynowrap_linearisation, only: linearisation_t
   use dynowrap_monitor, only: monitor_t
   use dynowrap_status, only: status_max_iterations, status_not_finite, status_ok, status_stalled, status_too_large
   implicit none (type, external)
   private
   public :: dop0

   integer, parameter :: most_halvings = 30

   type, public :: dop0_problem_t
      type(linearisation_t) :: step, phi  !! Of (i, x, u), and of x.
      real(wp), allocatable :: x0(:)
      real(wp) :: factor = 0              !! Positive to minimise, negative to maximise.
      real(wp) :: tolerance = 0           !! On the root mean square of a change of u.
   end type dop0_problem_t

   !> A sequence of controls and all that follows from it.
   type, public :: dop0_point_t
      real(wp) :: phi = not_a_number
      real(wp), allocatable :: u(:, :), x(:, :), pulse_response(:, :), costate0(:)
   end type dop0_point_t
contains
   !> Without success, `best` is the best point met.
   recursive subroutine dop0(problem, guess, monitor, best, history, iterations, status)
      type(dop0_problem_t), intent(inout) :: problem
      real(wp), intent(in) :: guess(:, :)
      class(monitor_t), intent(inout) :: monitor
      type(dop0_point_t), intent(out) :: best
      real(wp), intent(inout) :: history(:, :)  !! phi and the change, for each iteration that is allowed.
      integer, intent(out) :: iterations, status
      type(dop0_point_t) :: here
      real(wp) :: change

      iterations = 0
      call create(here, size(problem%x0), guess, status)
      if (status == status_ok) call create(best, size(problem%x0), guess, status)
      if (status == status_ok) call sweep(problem, here, monitor, status)
      if (status /= status_ok) return
      best = here
      do while (iterations < size(history, 2))
         change = abs(problem%factor)*norm2(here%pulse_response)/sqrt(real(size(guess, 2), wp))
         iterations = iterations + 1
         history(:, iterations) = [here%phi, change]
         call advance(problem, here, monitor, status)
         if (status /= status_ok) return
         if (sign(1.0_wp, problem%factor)*(here%phi - best%phi) <= 0) best = here
         call monitor%report(iterations, here%phi, 0.0_wp, status)
         if (status /= status_ok) return
         if (change > problem%tolerance) cycle
         ! Steps that are too long can end on a plateau, or at a worse optimum than one that they passed.
         if (abs(here%phi - best%phi) > 1.0e-9_wp*abs(best%phi) &
             + 10*size(guess, 2)*problem%tolerance**2/abs(problem%factor)) status = status_stalled
         if (status == status_ok) best = here
         return
      end do
      status = status_max_iterations
   end subroutine dop0

   subroutine create(point, n, guess, status)
      type(dop0_point_t), intent(out) :: point
      integer, intent(in) :: n
      real(wp), intent(in) :: guess(:, :)
      integer, intent(out) :: status

      allocate (point%u, point%pulse_response, source=guess, stat=status)
      if (status == 0) allocate (point%x(n, 0:size(guess, 2)), point%costate0(n), source=not_a_number, stat=status)
      if (status /= 0) status = status_too_large
   end subroutine create

   !> One gradient step, halved while it leads out of the model's domain.
   recursive subroutine advance(problem, point, monitor, status)
      type(dop0_problem_t), intent(inout) :: problem
      type(dop0_point_t), intent(inout) :: point
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status
      real(wp), dimension(size(point%u, 1), size(point%u, 2)) :: origin, move
      integer :: halving

      origin = point%u
      move = -problem%factor*point%pulse_response
      do halving = 0, most_halvings
         point%u = origin + move/2.0_wp**halving
         call sweep(problem, point, monitor, status)
         if (status /= status_not_finite) return
      end do
   end subroutine advance

   !> The states forward, then the costate and the pulse response H_u backward.
   recursive subroutine sweep(problem, point, monitor, status)
      type(dop0_problem_t), intent(inout) :: problem
      type(dop0_point_t), intent(inout) :: point
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status
      real(wp) :: inputs(1 + size(point%x, 1) + size(point%u, 1)), slopes(size(inputs)), next(size(point%x, 1)), phi(1)
      integer :: i, n

      n = size(next)
      point%x(:, 0) = problem%x0
      do i = 0, size(point%u, 2) - 1
         inputs = [real(i, wp), point%x(:, i), point%u(:, i + 1)]
         status = merge(status_ok, status_not_finite, all_finite(inputs))
         if (status == status_ok) call problem%step%model%evaluate(inputs, point%x(:, i + 1), status)
         if (status == status_ok .and. mod(i, 16) == 15) call monitor%poll(status)
         if (status /= status_ok) return
      end do
      call problem%phi%at(point%x(:, size(point%u, 2)), phi, status)
      if (status /= status_ok) return
      point%phi = phi(1)
      point%costate0 = 0
      call problem%phi%pull_back([1.0_wp], point%costate0)
      do i = size(point%u, 2) - 1, 0, -1
         inputs = [real(i, wp), point%x(:, i), point%u(:, i + 1)]
         call problem%step%at(inputs, next, status)
         if (status == status_ok .and. mod(i, 16) == 15) call monitor%poll(status)
         if (status /= status_ok) return
         slopes = 0
         call problem%step%pull_back(point%costate0, slopes)
         point%costate0 = slopes(2:n + 1)
         point%pulse_response(:, i + 1) = slopes(n + 2:)
         if (.not. all_finite(slopes)) status = status_not_finite
         if (status /= status_ok) return
      end do
   end subroutine sweep
end module dynowrap_dop0
