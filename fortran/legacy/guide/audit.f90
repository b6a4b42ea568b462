!> The gradient check: adjoints against differences, and the hand-coded derivatives one by one.
module dynowrap_guide_audit
   use dynowrap_dyno, only: dyno_t
   use dynowrap_dynamic_problem, only: plan_t, row_direct
   use dynowrap_dyno_variables, only: variables_t
   use dynowrap_guide_functions, only: block_t, function_t, the_integrands, the_points, the_start
   use dynowrap_guide_problem, only: guide_problem_t
   use dynowrap_guide_text, only: element, text
   use dynowrap_guide_unknowns, only: bounds_t, choose_variables
   use dynowrap_guide_user, only: request_model_t, request_t, costi, process, request_name
   use dynowrap_kinds, only: wp
   use dynowrap_monitor, only: monitor_t
   use dynowrap_status, only: status_ok, status_too_large, must_unwind
   implicit none (type, external)
   private
   public :: compare_gradients, compare_partials, ista_is_doubtful

   real(wp), parameter :: agreement = 1e-3_wp, tight = 1e-11_wp
   integer, parameter :: most_lines = 200

   type, public :: disagreements_t
      integer :: count = 0
      character(len=:), allocatable :: lines  !! Each after a line break.
   contains
      procedure :: add
   end type disagreements_t
contains
   subroutine add(self, name, given, expected)
      class(disagreements_t), intent(inout) :: self
      character(len=*), intent(in) :: name
      real(wp), intent(in) :: given, expected

      if (self%count == 0) self%lines = ""
      if (self%count < most_lines .and. index(self%lines, " "//name//" = ") > 0) return
      self%count = self%count + 1
      if (self%count <= most_lines) then
         self%lines = self%lines//new_line("a")//"  "//name//" = "//text(given) &
                      //", but differences give "//text(expected)
      else if (self%count == most_lines + 1) then
         self%lines = self%lines//new_line("a")//"  and more"
      end if
   end subroutine add

   !> `gradients` has the adjoints' result for each unknown of the plan, and 0 for those that are not optimised.
   recursive subroutine compare_gradients(problem, plan, bounds, monitor, gradients, found, status)
      type(guide_problem_t), target, intent(inout) :: problem
      type(plan_t), intent(in) :: plan
      type(bounds_t), intent(in) :: bounds
      class(monitor_t), intent(inout) :: monitor
      real(wp), allocatable, intent(out) :: gradients(:, :)
      type(disagreements_t), intent(out) :: found
      integer, intent(out) :: status
      type(dyno_t), target :: core
      type(variables_t) :: variables
      type(plan_t) :: moved
      real(wp), allocatable :: y(:), estimates(:, :, :)
      real(wp) :: values(0:problem%n_constraints), atol, noise
      integer :: i, k, row

      call choose_variables(problem%options, [(i, i=1, size(plan%lengths))], plan, bounds, variables, y, k)
      allocate (estimates(size(y), 0:problem%n_constraints, 3), &
                gradients(size(variables%source), 0:problem%n_constraints), source=0.0_wp, stat=status)
      if (status /= 0) status = status_too_large
      moved = plan
      core%settings = problem%options%settings(0.0_wp)
      core%settings%central = .true.
      atol = tight*min(1.0_wp, core%settings%atol/core%settings%rtol)
      ! Adjoints, then differences twice: the gap between the two shows how far differences can be trusted.
      do k = 1, 3
         if (status /= status_ok) return
         core%settings%differences = k > 1
         core%settings%rtol = merge(30*tight, tight, k == 3)
         core%settings%atol = atol*core%settings%rtol/tight
         call core%gradients(problem, variables, y, moved, monitor, values, estimates(:, :, k), status)
      end do
      if (status /= status_ok) return
      do row = 0, problem%n_constraints
         associate (adjoint => estimates(:, row, 1), expected => estimates(:, row, 2), &
                    scales => max(abs(y), min(1.0_wp, variables%upper/2 - variables%lower/2)))
            noise = 3*maxval(abs(expected - estimates(:, row, 3))*scales) + 1e-5_wp*maxval(abs(expected)*scales) &
                    + 100*atol
            do i = 1, size(variables%source)
               k = variables%source(i)
               if (k == 0) cycle
               gradients(i, row) = adjoint(k)
               if (scales(k) == 0 .or. variables%lower(k) == variables%upper(k)) cycle
               if (abs(adjoint(k) - expected(k)) <= agreement*abs(expected(k)) + noise/scales(k)) cycle
               call found%add("dJ"//text(row)//"/d"//trim(problem%options%unknown_name(i, "")), adjoint(k), expected(k))
            end do
         end associate
      end do
   end subroutine compare_gradients

   !> Whether the latest derivatives show a dependence on the states that `ista` denies.
   pure logical function ista_is_doubtful(problem)
      type(guide_problem_t), intent(in) :: problem

      associate (n => problem%options%ntime, nsta => problem%n_states, g => problem%functions(the_points)%matrix, &
                 integrands => problem%functions(the_integrands)%matrix)
         ista_is_doubtful = any(problem%row_kind == row_direct .and. (any(g(:, n + 1:n + n*nsta) /= 0, 2) &
                                                                      .or. any(integrands(:, 2:nsta + 1) /= 0, 2)))
      end associate
   end function ista_is_doubtful

   !> At the end of each interval, where `xi` has the states.
   recursive subroutine compare_partials(problem, plan, xi, monitor, found, status)
      type(guide_problem_t), intent(inout) :: problem
      type(plan_t), intent(in) :: plan
      real(wp), intent(in) :: xi(:, :)
      class(monitor_t), intent(inout) :: monitor
      type(disagreements_t), intent(out) :: found
      integer, intent(out) :: status
      integer :: j, k

      call compare_function(problem%functions(the_points), 0, [plan%lengths, xi, plan%u, plan%p], &
                            size(plan%lengths), found, status)
      do j = 1, size(plan%lengths)
         call problem%gather(problem%t0 + sum(plan%lengths(:j)), xi(:, j), plan%u(:, j), plan%p)
         do k = 1, the_integrands
            if (status == status_ok) call monitor%poll(status)
            if (status /= status_ok) return
            if (k /= the_points .and. k /= the_start) then
               call compare_function(problem%functions(k), j, problem%z, size(plan%lengths), found, status)
            end if
         end do
      end do
      if (status /= status_ok) return
      call problem%gather(problem%t0, 0*xi(:, 1), plan%u(:, 1), plan%p)
      call compare_function(problem%functions(the_start), 1, problem%z, size(plan%lengths), found, status)
   end subroutine compare_partials

   !> A point at which the function has no finite derivatives is passed over.
   recursive subroutine compare_function(subject, interval, z, ntime, found, status)
      type(function_t), intent(inout) :: subject
      integer, intent(in) :: interval, ntime
      real(wp), intent(in) :: z(:)
      type(disagreements_t), intent(inout) :: found
      integer, intent(out) :: status
      type(request_model_t) :: model
      real(wp), allocatable :: expected(:, :), values(:)
      integer :: i, j, k

      status = status_ok
      do k = 1, size(subject%blocks)
         associate (part => subject%blocks(k), plain => subject%plain)
            if (.not. part%by_hand) cycle
            model = request_model_t(user=plain%user, request=plain%request)
            model%request%nti = interval
            call model%set_dense_shape([(j >= part%first .and. j <= part%last, j=1, size(z))], plain%n_out, status)
            if (status /= status_ok) return
            model%typical = plain%typical
            model%lower = plain%lower
            model%upper = plain%upper
            expected = subject%matrix
            values = expected(:, 1)
            call model%jacobian(z, values, expected, status)
            if (status == status_ok) call subject%ask_block(part, interval, z, status)
            if (must_unwind(status)) return
            do j = part%first, merge(part%last, 0, status == status_ok)
               do i = 1, size(values)
                  if (abs(subject%matrix(i, j) - expected(i, j)) <= agreement*abs(expected(i, j)) &
                      + 1e-6_wp*(abs(values(i))/max(abs(z(j)), plain%typical(j)) + maxval(abs(expected(i, :))))) cycle
                  call found%add(trim(entry_name(part, i, j - part%first + 1, ntime)), &
                                 subject%matrix(i, j), expected(i, j))
               end do
            end do
            status = status_ok
         end associate
      end do
   end subroutine compare_function

   !> Where the user's routine sets the derivative of an output by an entry of the block's argument.
   pure function entry_name(part, output, entry, ntime) result(name)
      type(block_t), intent(in) :: part
      integer, intent(in) :: output, entry, ntime
      character(len=100) :: name
      type(request_t) :: request

      request = part%request
      if (request%routine == process) then
         name = element("dsys", [output, entry])
      else if (request%routine == costi) then
         request%flag = output - 1
         name = element("sys", [entry])
      else if (request%flag <= 2) then
         associate (height => (part%last - part%first + 1)/ntime)
            name = element("sys", [mod(entry - 1, height) + 1, (entry - 1)/height + 1, output])
         end associate
      else
         name = element("sys", [entry, output, 1])
      end if
      name = trim(request_name(request))//": "//name
   end function entry_name
end module dynowrap_guide_audit
