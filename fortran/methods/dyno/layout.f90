!> Which of the optimiser's variables moves each entry of a plan, and on what scale.
module dynowrap_dyno_layout
   use dynowrap_description, only: start_t, unknowns_t
   use dynowrap_dynamic_problem, only: plan_t
   use dynowrap_dyno_variables, only: variables_t
   use dynowrap_formulated, only: formulated_t
   use dynowrap_kinds, only: wp, infinity
   implicit none (type, external)
   private
   public :: lift

   integer, parameter, public :: lengths_group = 1
   real(wp), parameter :: shortest = 1e-10_wp  !! Of the horizon. With no length, a polynomial has no slope.

   !> The optimiser sees y, of size about one: value/scale or, if logarithmic, 1 + log(value/scale).
   type, public :: unknown_t
      real(wp) :: lower = 0, upper = 0
      integer :: subject = 0  !! The entry of (t, x, u, p) that it stands for.
      integer :: group = 0    !! The same, but 0 for the state that starts a lifted interval.
      logical :: logarithmic = .false.
      integer :: entry = 0    !! The first entry of the flat plan that it moves.
      real(wp) :: scale = 1
   end type unknown_t

   type, public :: layout_t
      type(plan_t) :: guess
      type(unknown_t), allocatable :: unknowns(:)
      integer, allocatable :: source(:)  !! The unknown behind each entry of the flat plan; 0 for none.
      integer, allocatable :: groups(:)  !! Those that have members, rising.
   contains
      procedure :: lay_out, hold, allow_shorter, members, values_in, plan_with, y_of, plan_at, variables
   end type layout_t
contains
   !> Let every so many intervals start from states of their own, which constraints join to the interval before.
   pure subroutine lift(problem, start, every, plan)
      class(formulated_t), intent(inout) :: problem
      type(start_t), intent(in) :: start
      integer, intent(in) :: every
      type(plan_t), intent(inout) :: plan
      integer :: j

      problem%lifted(1 + every::every) = .true.
      associate (n => problem%n_states, width => size(start%coefficients, 1), intervals => size(start%lengths))
         plan%u = reshape([(start%coefficients(:, j), start%x0%guess(:n), j=1, intervals)], [width + n, intervals])
         if (size(start%states, 2) > 0) plan%u(width + 1:, :) = start%states(:n, :intervals)
         if (size(start%course, 2) > 0) plan%u(width + 1:, :) = start%course(:n, :intervals)
      end associate
   end subroutine lift

   subroutine lay_out(self, problem, start, guess)
      class(layout_t), intent(out) :: self
      class(formulated_t), intent(in) :: problem
      type(start_t), intent(in) :: start
      type(plan_t), intent(in) :: guess
      type(unknown_t) :: each(guess%p_offset() + size(guess%p))  ! Equal bounds fix an entry.
      logical :: leads(size(each))
      integer :: i, n

      self%guess = guess
      call place_intervals(problem, guess, each)
      associate (before_p => size(problem%instant%point) - size(start%p%guess), free => problem%free_x0)
         each(guess%p_offset() + 1:) = [(constant(start%p, i, before_p + i), i=1, size(start%p%guess)), &
                                        (constant(start%x0, free(i), 1 + free(i)), i=1, size(free))]
      end associate
      self%source = spread(0, 1, size(each))
      n = 0
      do i = 1, size(each)
         leads(i) = each(i)%lower < each(i)%upper .and. each(i)%entry == 0
         if (each(i)%entry /= 0) self%source(i) = self%source(each(i)%entry)
         if (.not. leads(i)) cycle
         n = n + 1
         self%source(i) = n
         each(i)%entry = i
      end do
      self%unknowns = pack(each, leads)
      n = size(problem%instant%point)
      self%groups = pack([(i, i=1, n)], [(any(self%unknowns%group == i), i=1, n)])
   end subroutine lay_out

   !> Keep a group at its guess, so that it has no unknowns.
   pure subroutine hold(self, group)
      class(layout_t), intent(inout) :: self
      integer, intent(in) :: group
      integer :: numbers(0:size(self%unknowns)), i

      numbers = [0, unpack([(i, i=1, size(self%unknowns))], self%unknowns%group /= group, 0)]
      self%source = numbers(self%source)
      self%unknowns = pack(self%unknowns, self%unknowns%group /= group)
      self%groups = pack(self%groups, self%groups /= group)
   end subroutine hold

   !> The floor under the lengths follows a horizon that has shrunk, down to the user's own bounds.
   pure subroutine allow_shorter(self, stated, horizon)
      class(layout_t), intent(inout) :: self
      real(wp), intent(in) :: stated(:), horizon
      integer :: i

      do i = 1, count(self%unknowns%group == lengths_group)
         associate (it => self%unknowns(i))
            it%lower = max(stated(it%entry), min(it%lower, shortest*horizon))
         end associate
      end do
   end subroutine allow_shorter

   !> An entry that repeats an earlier one gets that as its `entry`.
   pure subroutine place_intervals(problem, plan, each)
      class(formulated_t), intent(in) :: problem
      type(plan_t), intent(in) :: plan
      type(unknown_t), intent(inout) :: each(:)
      integer :: j, k

      associate (grid => problem%description%grid, u => problem%description%controls, n => problem%n_states, &
                 before_u => 1 + problem%n_states + problem%n_algebraic)
         do j = 1, size(plan%lengths)
            each(j) = unknown_t(max(grid%lengths%lower(j), min(shortest*(grid%tf - grid%t0), grid%lengths%guess(j))), &
                                grid%lengths%upper(j), lengths_group, lengths_group)
            if (grid%equal .and. j > 1) each(j)%entry = 1
            associate (own => each(plan%u_offset(j) + 1:plan%u_offset(j + 1)))
               do k = 1, size(u)
                  own(u(k)%first:u(k)%last) = unknown_t(u(k)%lower, u(k)%upper, before_u + k, before_u + k)
                  if (u(k)%continuous .and. j > 1) own(u(k)%first)%entry = plan%u_offset(j - 1) + u(k)%last
               end do
               if (problem%lifted(j)) own(size(own) - n + 1:) = [(unknown_t(-infinity, infinity, 1 + k), k=1, n)]
            end associate
         end do
      end associate
   end subroutine place_intervals

   pure type(unknown_t) function constant(list, i, subject)
      type(unknowns_t), intent(in) :: list
      integer, intent(in) :: i, subject

      constant = unknown_t(list%lower(i), list%upper(i), subject, subject, list%logarithmic(i) .and. list%guess(i) > 0)
   end function constant

   !> The unknowns of one control, parameter or initial state, or the lengths.
   pure function members(self, group)
      class(layout_t), intent(in) :: self
      integer, intent(in) :: group
      integer :: members(count(self%unknowns%group == group)), i

      members = pack([(i, i=1, size(self%unknowns))], self%unknowns%group == group)
   end function members

   pure function values_in(self, plan) result(values)
      class(layout_t), intent(in) :: self
      type(plan_t), intent(in) :: plan
      real(wp) :: values(size(self%unknowns)), flat(size(self%source))

      flat = plan%flat()
      values = flat([self%unknowns%entry])
   end function values_in

   !> The plan in which the unknowns have these values, moved within their bounds.
   pure type(plan_t) function plan_with(self, values) result(plan)
      class(layout_t), intent(in) :: self
      real(wp), intent(in) :: values(:)
      type(variables_t) :: ties

      plan = self%guess
      ties%source = self%source
      call ties%apply(min(max(values, self%unknowns%lower), self%unknowns%upper), plan)
   end function plan_with

   elemental real(wp) function scaled(unknown, value) result(y)
      type(unknown_t), intent(in) :: unknown
      real(wp), intent(in) :: value

      y = min(max(value, unknown%lower), unknown%upper)/unknown%scale
      if (unknown%logarithmic) y = 1 + log(y)
   end function scaled

   !> A y on its bound gives the bound itself, free of rounding.
   elemental real(wp) function unscaled(unknown, y) result(value)
      type(unknown_t), intent(in) :: unknown
      real(wp), intent(in) :: y

      value = unknown%scale*merge(exp(y - 1), y, unknown%logarithmic)
      if (y >= scaled(unknown, unknown%upper)) value = unknown%upper
      if (y <= scaled(unknown, unknown%lower)) value = unknown%lower
   end function unscaled

   pure function y_of(self, plan) result(y)
      class(layout_t), intent(in) :: self
      type(plan_t), intent(in) :: plan
      real(wp) :: y(size(self%unknowns))

      y = scaled(self%unknowns, self%values_in(plan))
   end function y_of

   pure type(plan_t) function plan_at(self, y)
      class(layout_t), intent(in) :: self
      real(wp), intent(in) :: y(:)

      plan_at = self%plan_with(unscaled(self%unknowns, y))
   end function plan_at

   !> The same map, as the core takes it. There must be an unknown.
   pure type(variables_t) function variables(self)
      class(layout_t), intent(in) :: self
      type(unknown_t) :: each(size(self%source))

      each = self%unknowns(max(self%source, 1))
      allocate (variables%source, source=self%source)
      variables%lower = scaled(self%unknowns, self%unknowns%lower)
      variables%upper = scaled(self%unknowns, self%unknowns%upper)
      variables%offset = merge(log(each%scale) - 1, 0.0_wp, each%logarithmic)
      variables%factor = merge(1.0_wp, each%scale, each%logarithmic)
      variables%logarithmic = each%logarithmic
   end function variables
end module dynowrap_dyno_layout
